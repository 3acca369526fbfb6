import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

import { launchChromium, openPage } from "../support/chromium.js";
import { startWithDemoDsps } from "../support/gavel.js";
import { html, json, startSite } from "../support/site.js";
import { eventually, PATIENCE_MS } from "../support/wait.js";

const BANNER = { banner: { sizes: [[300, 250]] } };
const NATIVE = {
  native: {
    ortb: {
      assets: [
        { id: 7, required: 1, title: { len: 80 } },
        { id: 8, required: 1, img: { type: 3, w: 640, h: 360 } },
        { id: 9, required: 1, data: { type: 1 } },
      ],
    },
  },
};

let browser, gavel, site;

before(async () => {
  // Built as a publisher would build it: the core and the one module.
  const contents = `
    import pbjs from "prebid.js";
    import "prebid.js/modules/prebidServerBidAdapter";
    pbjs.processQueue();`;
  const resolveDir = fileURLToPath(new URL("..", import.meta.url));
  const bundle = await build({
    stdin: { contents, resolveDir },
    bundle: true,
    write: false,
    logLevel: "error",
  });
  site = await startSite();
  site.routes.set("/prebid.js", () => ({
    headers: { "content-type": "text/javascript; charset=utf-8" },
    body: bundle.outputFiles[0].text,
  }));
  // The demo's OpenRTB DSP picks its brand from the page's address.
  site.routes.set("/coffee", () =>
    html('<!doctype html><script src="/prebid.js"></script><iframe id="slot"></iframe>'),
  );
  site.routes.set("/bid", ({ body }) => json({ id: body.id }));
  site.routes.set("/sync", ({ query }) => ({
    status: 302,
    headers: { location: query.get("to").replace("$UID", "buyer-42") },
  }));
  gavel = await startWithDemoDsps(`
    [[dsps]]
    id = "mock"
    protocol = "openrtb"
    bid_url = "${site.url}/bid"
    sync_url = "${site.url}/sync?to={{redirect_url}}"`);
  browser = await launchChromium();
});

after(() => Promise.all([browser?.close(), gavel?.stop(), site?.stop()]));

async function openPrebidPage(t, bidder) {
  const page = await openPage(t, browser);
  await page.goto(`${site.url}/coffee`);
  const both = (path) => ({ p1Consent: gavel.url + path, noP1Consent: gavel.url + path });
  await page.evaluate((config) => pbjs.setConfig(config), {
    bidderTimeout: PATIENCE_MS,
    s2sConfig: {
      accountId: "demo-chat",
      enabled: true,
      adapter: "prebidServer",
      bidders: [bidder],
      timeout: PATIENCE_MS / 2,
      endpoint: both("/openrtb2/auction"),
      syncEndpoint: both("/cookie_sync"),
    },
  });
  const requestBids = (mediaTypes) =>
    page.evaluate(
      async (adUnit) => {
        await pbjs.requestBids({ adUnits: [adUnit] });
        return JSON.parse(JSON.stringify(pbjs.getHighestCpmBids(adUnit.code)));
      },
      { code: "slot", mediaTypes, bids: [{ bidder, params: { placement: 1 } }] },
    );
  return { page, requestBids };
}

test("Prebid.js gets a banner bid and renders it", async (t) => {
  const { page, requestBids } = await openPrebidPage(t, "openrtb");
  const [bid] = await requestBids(BANNER);
  assert.deepEqual(
    [bid.bidderCode, bid.source, bid.mediaType, bid.cpm, bid.currency, bid.width, bid.height],
    ["openrtb", "s2s", "banner", 2.5, "USD", 300, 250],
  );
  assert.equal(bid.adserverTargeting.hb_pb, "2.50");

  await page.evaluate(
    (adId) => pbjs.renderAd(document.getElementById("slot").contentDocument, adId),
    bid.adId,
  );
  await eventually(async () => {
    const banner = page.frames().at(-1).getByRole("img", { name: "Emberbean" });
    assert.ok(await banner.isVisible());
    assert.ok(await banner.evaluate((image) => image.naturalWidth > 0));
  });
  assert.equal(await page.evaluate(() => pbjs.getAllWinningBids().length), 1);
});

test("Prebid.js receives a native bid with the assets that it asked for", async (t) => {
  const { requestBids } = await openPrebidPage(t, "openrtb");
  const [bid] = await requestBids(NATIVE);
  assert.deepEqual([bid.mediaType, bid.cpm], ["native", 2.5]);
  const { assets, link } = bid.native.ortb;
  assert.deepEqual(
    assets.map((asset) => asset.id),
    [7, 8, 9],
  );
  assert.equal(assets[0].title.text, "An even grind, anywhere");
  assert.match(assets[1].img.url, /\/images\/coffee\//);
  assert.equal(assets[2].data.value, "Emberbean");
  assert.match(link.url, /\/shop\/coffee$/);
});

test("Prebid.js syncs a buyer's id, which reaches that buyer in the next auction", async (t) => {
  const { page, requestBids } = await openPrebidPage(t, "mock");
  assert.deepEqual(await requestBids(BANNER), []);
  await eventually(async () => {
    assert.ok((await page.context().cookies(gavel.url)).some((cookie) => cookie.name === "uids"));
  });
  await requestBids(BANNER);
  const { user, imp } = site.visits("/bid").at(-1).body;
  assert.equal(user.buyeruid, "buyer-42");
  assert.deepEqual(imp[0].ext.bidder, { placement: 1 });
});
