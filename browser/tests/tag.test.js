import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { after, before, test } from "node:test";

import { launchChromium, openPage } from "../support/chromium.js";
import { fetchAd, startGavel, totals } from "../support/gavel.js";
import { html, json, startSite } from "../support/site.js";
import { eventually } from "../support/wait.js";

const KEY = "pk_test";
const VIEW = "/api/v1/tracking/view";
const FEEDBACK = "/api/v1/tracking/feedback";
const PICTURE = '<svg xmlns="http://www.w3.org/2000/svg" width="16" height="9"/>';

let browser, dsp, gavel, site;
/** What the mock DSP bids, by user id. Each test has a user of its own. */
const creatives = new Map();

before(async () => {
  [browser, dsp, site] = await Promise.all([launchChromium(), startSite(), startSite()]);
  dsp.routes.set("/picture.svg", () => ({ headers: { "content-type": "image/svg+xml" }, body: PICTURE }));
  dsp.routes.set("/shop", () => html("<h1>Shop</h1>"));
  dsp.routes.set("/bid", ({ body: { userId } }) =>
    json({ data: creatives.has(userId) ? { bid: 5, bidId: userId, ad_data: creatives.get(userId) } : {} }),
  );
  gavel = await startGavel(`
    [[publishers]]
    id = "chat"
    api_key = "${KEY}"
    [[dsps]]
    id = "mock"
    bid_url = "${dsp.url}/bid"`);
  // The strictest policy that the manual says the tag works under.
  const policy = `default-src 'none'; script-src ${gavel.url}; connect-src ${gavel.url}; img-src http:; require-trusted-types-for 'script'`;
  site.routes.set("/", () =>
    html(`<!doctype html><script src="${gavel.url}/tag.js"></script><div id="slot"></div><p>The end</p>`, {
      "content-security-policy": policy,
    }),
  );
});

after(async () => {
  await Promise.all([browser?.close(), gavel?.stop(), dsp?.stop(), site?.stop()]);
});

function card(changes) {
  return {
    placement: "image",
    headline: "Shoes for the long run",
    description: "Soft and stable.",
    cta_text: "Buy now",
    url: `${dsp.url}/shop`,
    image_url: `${dsp.url}/picture.svg`,
    ...changes,
  };
}

/** A publisher's page, and a mock DSP that is ready to bid `creative` for it. */
async function visit(t, creative = card()) {
  const id = randomUUID();
  creatives.set(id, {
    advertiser: "Acme",
    logo_url: `${dsp.url}/picture.svg`,
    view_url: `${dsp.url}/view/${id}`,
    feedback_url: `${dsp.url}/feedback/${id}`,
    ...creative,
  });
  const request = {
    userId: id,
    chatId: id,
    messages: [{ role: "user", content: "Which shoes?" }],
    ad_formats: ["sponsored_message", "sponsored_carousel"],
    config: { experiment_tag: id },
  };
  const page = await openPage(t, browser);
  const statuses = new Map([VIEW, FEEDBACK].map((path) => [path, []]));
  page.on("response", (response) => statuses.get(new URL(response.url()).pathname)?.push(response.status()));
  await page.goto(site.url);
  // The page's clock moves only in `pass`, so a slow machine cannot stretch a brief look into a long one.
  await page.clock.install({ time: 0 });
  await page.clock.pauseAt(3_600_000);
  await page.evaluate(() => {
    const send = window.fetch;
    window.fetched = [];
    window.fetch = (url, init) => (window.fetched.push(new URL(url).pathname), send(url, init));
  });

  const render = (ad, options) =>
    page.evaluate((args) => Boolean(Gavel.renderAd(document.getElementById("slot"), ...args)), [ad, options]);
  const report = () => totals(gavel, { experiment_tag: id });
  const fetchCount = (path) =>
    page.evaluate((wanted) => window.fetched.filter((one) => one === wanted).length, path);
  /** Lets the browser report the present layout to its observers, and then lets time go by. */
  const pass = async (milliseconds) => {
    for (let frame = 0; frame < 2; frame++) {
      await page.evaluate(
        () =>
          new Promise((resolve) => {
            window.frameWatcher = new IntersectionObserver(() => resolve(window.frameWatcher.disconnect()));
            window.frameWatcher.observe(document.body);
          }),
      );
    }
    await page.clock.runFor(milliseconds);
  };
  return {
    id,
    page,
    request,
    statuses,
    render,
    report,
    pass,
    fetchCount,
    style: (rules) =>
      page.evaluate((all) => void Object.assign(document.getElementById("slot").style, all), rules),
    async show() {
      const ad = await page.evaluate((args) => Gavel.requestAd(...args), [KEY, request]);
      assert.equal(await render(ad), true);
      return ad;
    },
    async assertUnseen() {
      assert.equal(await fetchCount(VIEW), 0);
      assert.equal(dsp.visits(`/view/${id}`).length, 0);
      assert.equal((await report()).impressions, 0);
    },
    async assertSeenOnce() {
      assert.equal(await fetchCount(VIEW), 1);
      await eventually(async () => {
        assert.equal((await report()).impressions, 1);
        assert.equal(dsp.visits(`/view/${id}`).length, 1);
      });
    },
  };
}

/** Scrolls until `share` of the ad's height shows at the bottom of the viewport. */
function reveal(page, share) {
  return page.locator("gavel-ad").evaluate((ad, wanted) => {
    const { top, height } = ad.getBoundingClientRect();
    scrollBy(0, top + height * wanted - innerHeight);
  }, share);
}

test("an ad scrolled into view records one impression and fires the DSP's pixel once", async (t) => {
  const { page, style, show, pass, report, assertUnseen, assertSeenOnce } = await visit(t);
  await style({ margin: "2000px 0" });
  await show();
  await pass(5000);
  await assertUnseen();

  await reveal(page, 0.55);
  await pass(900);
  await assertUnseen();
  await pass(200);
  await assertSeenOnce();
  assert.equal((await report()).revenue, 0.004);

  for (const share of [-1, 1]) {
    await reveal(page, share);
    await pass(5000);
  }
  await assertSeenOnce();
});

test("less than half of an ad, or brief looks at all of it, record nothing", async (t) => {
  const { page, style, show, pass, assertUnseen } = await visit(t);
  await style({ margin: "2000px 0" });
  await show();
  for (let look = 0; look < 3; look++) {
    await reveal(page, 0.45);
    await pass(5000);
    await reveal(page, 1);
    await pass(700);
  }
  await assertUnseen();
});

for (const [property, value] of Object.entries({ display: "none", visibility: "hidden", opacity: "0" })) {
  test(`an ad under ${property}: ${value} records nothing until it is shown`, async (t) => {
    const { style, show, pass, assertUnseen, assertSeenOnce } = await visit(t);
    await style({ [property]: value });
    await show();
    await pass(5000);
    await assertUnseen();
    await style({ [property]: "" });
    await pass(1200);
    await assertSeenOnce();
  });
}

test("time in a hidden tab does not count, and the second starts again", async (t) => {
  const { page, show, pass, assertUnseen, assertSeenOnce } = await visit(t);
  // A headless tab is never hidden, so the page is told that it is.
  const setHidden = (value) =>
    page.evaluate((isHidden) => {
      Object.defineProperty(document, "hidden", { value: isHidden, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
    }, value);
  await show();
  await pass(700);
  await setHidden(true);
  await pass(5000);
  await setHidden(false);
  await pass(700);
  await assertUnseen();
  await pass(500);
  await assertSeenOnce();
});

test("an ad too tall ever to be half visible counts once it fills half the viewport", async (t) => {
  const { page, style, show, pass, assertUnseen, assertSeenOnce } = await visit(
    t,
    card({ placement: "text", image_url: null, description: "word ".repeat(60) }),
  );
  await page.setViewportSize({ width: 200, height: 120 });
  await style({ margin: "2000px 0" });
  await show();
  const { height } = await page.locator("gavel-ad").boundingBox();
  assert.ok(height > 240);
  await reveal(page, 40 / height);
  await pass(5000);
  await assertUnseen();
  await reveal(page, 100 / height);
  await pass(1200);
  await assertSeenOnce();
});

test("a removed ad records nothing, and one rendered again records nothing more", async (t) => {
  const { page, show, render, pass, assertUnseen, assertSeenOnce } = await visit(t);
  const ad = await show();
  await pass(700);
  assert.equal(await render(null), false);
  await pass(5000);
  await assertUnseen();

  // Lets the test add the script again under Trusted Types, as an app that mounts twice would.
  await page.evaluate(
    () => void window.trustedTypes.createPolicy("default", { createScriptURL: (url) => url }),
  );
  for (let round = 0; round < 3; round++) {
    await page.addScriptTag({ url: `${gavel.url}/tag.js` });
    await render(ad);
    await pass(1200);
  }
  assert.equal(await page.locator("gavel-ad").count(), 1);
  await assertSeenOnce();
});

test("an ad from the publisher's own server is shown, and each of its pixels fires once", async (t) => {
  const { id, page, request, render, pass, assertSeenOnce } = await visit(t);
  const ad = await fetchAd(gavel, KEY, request);
  await render({ ...ad, more_view_urls: [`${dsp.url}/more/${id}`, ad.view_url] }, { feedback: false });
  assert.equal(await page.getByRole("button").count(), 0);
  assert.match(await page.getByRole("link").innerText(), /Shoes for the long run/);
  await pass(1200);
  await assertSeenOnce();
  await eventually(() => assert.equal(dsp.visits(`/more/${id}`).length, 1));
});

test("each layout is labelled Sponsored and fits a phone, and its links record a click", async (t) => {
  const tile = (name) => ({
    headline: name,
    image_url: `${dsp.url}/picture.svg`,
    url: `${dsp.url}/shop?${name}`,
  });
  const layouts = [
    { creative: card(), links: 1, pictures: 1 },
    {
      creative: card({ placement: "text", image_url: null, headline: "W".repeat(90) }),
      links: 1,
      pictures: 0,
    },
    {
      creative: { ad_format: "sponsored_carousel", items: ["a", "b", "c"].map(tile) },
      links: 3,
      pictures: 3,
    },
  ];
  for (const { creative, links, pictures } of layouts) {
    const { page, show, report } = await visit(t, creative);
    await page.setViewportSize({ width: 320, height: 600 });
    await show();
    const ad = page.getByRole("region", { name: "Sponsored by Acme" });
    assert.ok(await ad.getByText("Sponsored", { exact: true }).isVisible());
    assert.equal(await ad.getByRole("link").count(), links);
    assert.equal(await ad.locator("a img").count(), pictures);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 320);

    const [shop] = await Promise.all([
      page.context().waitForEvent("page"),
      ad.getByRole("link").last().click(),
    ]);
    await shop.getByRole("heading", { name: "Shop" }).waitFor();
    assert.equal((await report()).clicks, 1);
  }
});

test("markup in an ad shows as text", async (t) => {
  const markup = '<b>Bold</b> <img src="/x" onerror="alert(1)">';
  const fields = { headline: markup, description: markup, advertiser: markup, cta_text: markup };
  const { page, show } = await visit(t, card(fields));
  await show();
  assert.equal(await page.getByText(markup, { exact: true }).count(), 4);
  assert.equal(await page.locator("b, [onerror]").count(), 0);
});

test("only http and https URLs are used", async (t) => {
  const { page, request, render } = await visit(t);
  const ad = await fetchAd(gavel, KEY, request);
  assert.equal(await render({ ...ad, url: "javascript:alert(1)" }), false);
  assert.equal(
    await render({ ...ad, image_url: "data:image/svg+xml,<svg/>", logo_url: "/relative.svg" }),
    true,
  );
  assert.equal(await page.locator("img").count(), 0);
  assert.equal(site.visits("/relative.svg").length, 0);
});

test("a thumb pressed before the impression waits for it, and reaches the DSP once", async (t) => {
  const { id, page, show, render, pass, fetchCount, statuses } = await visit(t);
  const ad = await show();
  await page.getByRole("button", { name: "Bad ad" }).press("Enter");
  await page.getByRole("button", { name: "Good ad" }).press("Enter");
  assert.equal(await fetchCount(FEEDBACK), 0);

  await pass(1200);
  await eventually(() => assert.deepEqual(statuses.get(FEEDBACK), [204]));
  await eventually(() => assert.equal(dsp.visits(`/feedback/${id}`).length, 1));
  const { bid_id, feedback_type } = dsp.visits(`/feedback/${id}`)[0].body;
  assert.deepEqual([bid_id, feedback_type], [id, "negative"]);

  await render(ad);
  assert.equal(await page.getByRole("button", { pressed: true }).getAttribute("aria-label"), "Bad ad");
});

test("an impression and feedback that get 503 are sent again", async (t) => {
  const { id, page, show, pass, statuses } = await visit(t);
  const busy = (route) => route.fulfill({ status: 503, headers: { "access-control-allow-origin": "*" } });
  for (const path of [VIEW, FEEDBACK]) await page.route((url) => url.pathname === path, busy, { times: 1 });
  await show();
  await page.getByRole("button", { name: "Good ad" }).click();
  await eventually(async () => {
    await pass(500);
    assert.equal(dsp.visits(`/feedback/${id}`).length, 1);
    assert.deepEqual(
      [...statuses.values()],
      [
        [503, 200],
        [503, 204],
      ],
    );
  });
  assert.equal(dsp.visits(`/view/${id}`).length, 1);
});

test("refused feedback says so, and frees the thumbs", async (t) => {
  const { page, request, render, pass } = await visit(t);
  await render({ ...(await fetchAd(gavel, KEY, request)), bidId: randomUUID() });
  await page.getByRole("button", { name: "Good ad" }).click();
  await pass(1200);
  await page.getByText("Your feedback could not be sent.").waitFor();
  assert.equal(await page.getByRole("button", { pressed: false, disabled: false }).count(), 2);
});

test("no fill and every failure give null, and leave the page as it was", async (t) => {
  const { page, request, render } = await visit(t);
  const warnings = [];
  page.on("console", (message) => message.type() === "warning" && warnings.push(message.text()));
  const ask = (...args) => page.evaluate((all) => Gavel.requestAd(...all), args);

  assert.equal(await ask(KEY, { ...request, userId: "unwanted" }), null);
  assert.deepEqual(warnings, []);
  assert.equal(await ask("pk_wrong", request), null);
  assert.equal(await ask(KEY, {}), null);
  await eventually(() => assert.match(warnings.join("\n"), /401: thrad-api-key[^]*400: .*userId/));
  await page.context().setOffline(true);
  assert.equal(await ask(KEY, request), null);

  for (const notAnAd of [null, {}, "text", { bidId: "1", thrad_view_url: gavel.url, items: 3 }]) {
    assert.equal(await render(notAnAd), false);
  }
  assert.equal(await page.evaluate(() => Gavel.renderAd(null, null)), null);
  assert.equal(await page.locator("#slot").innerHTML(), "");
});
