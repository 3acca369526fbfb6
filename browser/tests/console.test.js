import assert from "node:assert/strict";
import { readdir } from "node:fs/promises";
import { after, before, test } from "node:test";

import { launchChromium, openPage } from "../support/chromium.js";
import { fetchAd, startGavel, startWithDemoDsps, totals } from "../support/gavel.js";
import { html, startSite } from "../support/site.js";
import { eventually } from "../support/wait.js";

const PAGES = ["Playground", "Overview", "Recent auctions"];

let browser, gavel, site;

before(async () => {
  site = await startSite();
  site.routes.set("/", () => html("<!doctype html><title>Another site</title><body>"));
  gavel = await startWithDemoDsps(`
    [[publishers]]
    id = "hasty"
    api_key = "pk_hasty"
    dsps = ["slow"]
    timeouts_ms = { contextual = 100 }`);
  browser = await launchChromium();
});

after(() => Promise.all([browser?.close(), gavel?.stop(), site?.stop()]));

async function openConsole(t, { at = gavel, hash = "", ...options } = {}) {
  const page = await openPage(t, browser, options);
  await page.goto(`${at.adminUrl}/${hash}`);
  await page.getByText("Live", { exact: true }).waitFor();
  return page;
}

async function settled(page) {
  await page.getByText("Running the auction").waitFor({ state: "detached" });
  return page.locator(".slot").last();
}

async function say(page, message) {
  await page.getByLabel("Message").fill(message);
  await page.getByRole("button", { name: "Send" }).click();
  return settled(page);
}

function dspRow(scope, id) {
  return scope.locator(".waterfall li").filter({ hasText: new RegExp(`^${id}`) });
}

async function assertShows(locator, pattern) {
  await eventually(async () => assert.match((await locator.innerText()).replace(/\s+/g, " "), pattern));
}

function ask(requestId, at = gavel) {
  const messages = [{ role: "user", content: "a secret about coffee" }];
  return fetchAd(at, "pk_demo", { request_id: requestId, userId: "user", chatId: requestId, messages });
}

test("the playground shows an image card and its waterfall, and bills nothing", async (t) => {
  const [billedBefore, testBefore] = [await totals(gavel), await totals(gavel, { traffic: "test" })];
  const page = await openConsole(t);
  await page.getByRole("button", { name: /running shoes/ }).click();
  const slot = await settled(page);
  await assertShows(slot.getByRole("link"), /Cushioning that lasts all 26 miles/);
  await eventually(async () =>
    assert.ok(await slot.locator("a img").evaluate((image) => image.naturalWidth)),
  );

  assert.equal(await page.locator(".waterfall li").count(), 6);
  await assertShows(
    page.locator(".waterfall li").first(),
    /^render-step Won \$7\.25 \S+ ms Render call \S+ ms$/,
  );
  await assertShows(dspRow(page, "inline"), /Outbid \$5\.95/);
  await assertShows(
    dspRow(page, "rule-breaker"),
    /Rejected .* dsp_missing_placement ad_data\.placement is required/,
  );
  await assertShows(page.locator("#auction"), /Publisher's CPM \$5\.80 .* Deadline 5,000 ms/);
  const [bid, render] = await Promise.all(
    (await dspRow(page, "render-step").locator(".bar").all()).map((bar) => bar.boundingBox()),
  );
  assert.ok(render.x > bid.x);

  await slot.getByRole("button", { name: "Good ad" }).click();
  await slot.getByText("Impression and feedback recorded").waitFor();
  assert.equal((await totals(gavel, { traffic: "test" })).impressions, testBefore.impressions + 1);
  const billed = await totals(gavel);
  assert.deepEqual([billed.impressions, billed.spend], [billedBefore.impressions, billedBefore.spend]);
});

test("a chat of several turns gets a carousel and a text card, and keeps each auction", async (t) => {
  const page = await openConsole(t);
  const sent = [];
  page.on("request", (request) => request.method() === "POST" && sent.push(request.postDataJSON()));
  assert.equal(await (await say(page, "A trip to Lisbon")).locator("li a img").count(), 3);
  const card = await say(page, "<b>Deploy</b> my Python code");
  await assertShows(card.getByRole("link"), /From git push to live/);
  assert.equal(await card.locator("a img").count(), 0);
  assert.ok(await page.getByText("<b>Deploy</b> my Python code").isVisible());
  assert.deepEqual(
    sent.map((request) => request.messages.length),
    [2, 4],
  );
  assert.equal(sent[0].chatId, sent[1].chatId);

  await assertShows(dspRow(page, "inline"), /Won/);
  await page.getByRole("button", { name: "Show auction" }).first().click();
  await assertShows(dspRow(page, "carousel"), /Won/);

  await page.getByRole("button", { name: "New chat" }).click();
  await say(page, "coffee");
  assert.notEqual(sent[2].chatId, sent[0].chatId);
  assert.equal(await page.locator("gavel-ad").count(), 1);
});

test("an opener gets an ad, and its request id leads to Recent auctions", async (t) => {
  const page = await openConsole(t);
  await page.getByRole("button", { name: "Ask for an opener" }).click();
  assert.ok(await (await settled(page)).getByText("Sponsored", { exact: true }).isVisible());
  await page.locator("#auction").getByRole("link").click();
  await assertShows(page.locator(".past-auction[open]"), /demo-chat · opener Test Filled .* declined/);
});

test("options reach the auction, and a refusal, a timeout and no fill are explained", async (t) => {
  const page = await openConsole(t);
  await page.getByText("Request options").click();
  await page.getByLabel("Images").selectOption("Off");
  await page.getByLabel("Headline limit").fill("30");
  const slot = await say(page, "coffee");
  assert.equal(await slot.locator("a img").count(), 0);
  assert.equal(await slot.locator(".headline").innerText(), "Roasted Monday, yours by Wedn…");

  await page.getByLabel("Formats").selectOption("Carousel only");
  await assertShows(await say(page, "coffee"), /The request failed\. ad_formats leaves no usable format/);

  await page.getByLabel("Formats").selectOption("Card only");
  await page.getByRole("combobox", { name: /^Publisher/ }).selectOption("hasty");
  await assertShows(await say(page, "coffee"), /No ad\. No DSP made a valid bid\. no_fill/);
  await assertShows(dspRow(page, "slow"), /No bid .* timeout/);
});

test("the overview starts empty and follows live traffic", async (t) => {
  const fresh = await startWithDemoDsps();
  t.after(fresh.stop);
  const page = await openConsole(t, { at: fresh, hash: "#overview" });
  await assertShows(page.locator("#figures"), /Fill rate – No auctions yet/);
  await assertShows(page.getByRole("row", { name: /^inline/ }), /Idle/);
  // Figures count from the server's first sample.
  await page.getByRole("img", { name: /^Request rate/ }).waitFor();

  const ads = await Promise.all(["one", "two"].map((id) => ask(id, fresh)));
  for (const ad of ads) await fetch(ad.thrad_view_url);
  await assertShows(
    page.locator("#figures"),
    /2 auctions Fill rate 100% .* p99 \S+ ms Publisher revenue \$0\.0094/,
  );
  await assertShows(page.getByRole("row", { name: /^inline/ }), /Healthy 2 100% 100% 0%/);
  await assertShows(page.getByRole("row", { name: /^rule-breaker/ }), /Breaks rules .* invalid_ad_data 2/);
  await page.getByRole("img", { name: "Fill rate: from 100% to 100%" }).waitFor();
});

test("recent auctions are found by request id, and hold no chat text", async (t) => {
  await Promise.all(["order-<i>1</i>", "order-2"].map((id) => ask(id)));
  const page = await openConsole(t, { hash: "#auctions" });
  const search = page.getByRole("searchbox");
  await search.fill("order-");
  await assertShows(page.getByRole("status"), /^2 auctions$/);
  await page.getByText("order-<i>1</i>").click();
  await assertShows(dspRow(page.locator(".past-auction[open]"), "inline"), /Won \$5\.85/);
  assert.doesNotMatch(await page.content(), /secret/);

  await search.fill("order-2");
  await assertShows(page.getByRole("status"), /^1 auction$/);
  await page.reload();
  await assertShows(page.locator(".past-auction[open]"), /order-2 .* Outbid/);
  await search.fill("no such id");
  await page.getByText("No auction matches").waitFor();
});

test("the keyboard alone runs an auction, rates its ad and opens its record", async (t) => {
  const page = await openConsole(t);
  const tabTo = async (target, key = "Tab") => {
    for (let presses = 0; presses < 30; presses++) {
      await page.keyboard.press(key);
      const outline = await target.evaluate(
        (node) => node.matches(":focus") && getComputedStyle(node).outlineStyle,
      );
      if (outline) return assert.equal(outline, "solid");
    }
    assert.fail(`${key} never reached ${target}`);
  };
  await tabTo(page.getByLabel("Message"));
  await page.keyboard.type("coffee\n");
  await settled(page);
  await tabTo(page.getByRole("button", { name: "Good ad" }), "Shift+Tab");
  await page.keyboard.press("Space");
  await page.getByText("Thanks for your feedback.").waitFor();

  await tabTo(page.getByRole("link", { name: "Recent auctions" }), "Shift+Tab");
  await page.keyboard.press("Enter");
  await assertShows(page.locator(":focus"), /^Recent auctions$/);
  const newest = page.locator(".past-auction").first();
  await tabTo(newest.locator("summary"));
  const wasOpen = await newest.locator(".waterfall").isVisible();
  await page.keyboard.press("Enter");
  assert.equal(await newest.locator(".waterfall").isVisible(), !wasOpen);
});

for (const colorScheme of ["light", "dark"]) {
  test(`every page fits a phone, in ${colorScheme} colours`, async (t) => {
    await ask(`${colorScheme}-${"x".repeat(200)}`);
    const page = await openConsole(t, { colorScheme, viewport: { width: 320, height: 640 } });
    await say(page, "A trip to Lisbon");
    await page.getByText("Request options").click();
    for (const name of PAGES) {
      await page.getByRole("link", { name }).click();
      await page.getByRole("heading", { name, level: 1 }).waitFor();
      if (name === "Recent auctions") await page.getByText(`${colorScheme}-xxx`).click();
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 320, name);
    }
    const background = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    assert.equal(Number(/\d+/.exec(background)[0]) < 128, colorScheme === "dark");
  });
}

test("the console loads each of its files from the admin port, and nothing from elsewhere", async (t) => {
  const page = await openPage(t, browser);
  const asked = new Set();
  const failed = [];
  page.on("request", (request) => asked.add(request.url()));
  page.on("response", (response) => response.ok() || failed.push(response.url()));
  await page.goto(gavel.adminUrl);
  await page.getByText("Live", { exact: true }).waitFor();
  const files = await readdir(new URL("../../src/api/console", import.meta.url));
  const paths = ["", "tag.js", "api/overview"].concat(
    files.filter((file) => file !== "index.html").map((file) => `console/${file}`),
  );
  assert.deepEqual(asked, new Set(paths.map((path) => `${gavel.adminUrl}/${path}`)));
  assert.deepEqual(failed, []);
});

test("a page on another origin cannot drive, read or frame the admin port", async (t) => {
  // Not `openPage`, which would fail the test for the policy violation that it expects.
  const context = await browser.newContext();
  t.after(() => context.close());
  const page = await context.newPage();
  await page.goto(site.url);
  const outcomes = await page.evaluate(async (adminUrl) => {
    const body = JSON.stringify({ request_id: "from-elsewhere", userId: "user", request_type: "opener" });
    const attempts = await Promise.allSettled([
      fetch(`${adminUrl}/api/overview`),
      fetch(`${adminUrl}/api/playground`, {
        method: "POST",
        body,
        headers: { "content-type": "application/json" },
      }),
      fetch(`${adminUrl}/api/playground`, { method: "POST", body, mode: "no-cors" }),
    ]);
    const frame = Object.assign(document.createElement("iframe"), { src: adminUrl });
    await new Promise((resolve) => document.body.appendChild(frame).addEventListener("load", resolve));
    return attempts.slice(0, 2).map((attempt) => attempt.status);
  }, gavel.adminUrl);
  assert.deepEqual(outcomes, ["rejected", "rejected"]);
  assert.notEqual(page.frames()[1].url(), `${gavel.adminUrl}/`);
  const found = await fetch(`${gavel.adminUrl}/api/auctions?request_id=from-elsewhere`);
  assert.deepEqual(await found.json(), { auctions: [] });
});

test("with an admin token, the console works once the browser has the password", async (t) => {
  const password = "a-token-that-is-only-for-this-test";
  const guarded = await startGavel(
    `[[publishers]]\nid = "alone"\napi_key = "pk_alone"`,
    `admin_token = "${password}"`,
  );
  t.after(guarded.stop);
  const page = await openConsole(t, { at: guarded, httpCredentials: { username: "anyone", password } });
  await assertShows(await say(page, "coffee"), /No ad\. No DSP could be asked\./);
});

test("the console says when there is no publisher, no auction, and no server", async (t) => {
  const bare = await startGavel(`[[dsps]]\nid = "buyer"\nprotocol = "openrtb"\nbid_url = "${site.url}/bid"`);
  t.after(bare.stop);
  const page = await openConsole(t, { at: bare });
  assert.ok(await page.getByText("No publishers are configured").isVisible());
  assert.ok(await page.getByLabel("Message").isHidden());
  await page.getByRole("link", { name: "Recent auctions" }).click();
  await page.getByText("No auctions yet").and(page.locator("strong")).waitFor();

  await page.context().setOffline(true);
  await assertShows(page.getByRole("alert"), /Gavel is not answering/);
  await page.context().setOffline(false);
  await page.getByText("Live", { exact: true }).waitFor();
  assert.equal(await page.locator("#alerts").innerText(), "");

  await bare.stop();
  await page.getByText("Offline").waitFor();
  await page.getByRole("button", { name: "Refresh" }).click();
  await page.getByText("The auctions could not be loaded").waitFor();
});
