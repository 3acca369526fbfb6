import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { after, before, test } from "node:test";

import { launchChromium, openPage } from "../support/chromium.js";
import { startWithDemoDsps, totals } from "../support/gavel.js";
import { html, startSite } from "../support/site.js";
import { eventually } from "../support/wait.js";

let browser, gavel, site;

before(async () => {
  gavel = await startWithDemoDsps();
  site = await startSite();
  browser = await launchChromium();
});

after(() => Promise.all([browser?.close(), gavel?.stop(), site?.stop()]));

test("the example in the tag's manual shows an ad and earns an impression", async (t) => {
  const manual = await readFile(new URL("../../docs/tag.md", import.meta.url), "utf8");
  const [, example] = /```html\n([^]*?)```/.exec(manual);
  site.routes.set("/", () => html(example.replaceAll("http://127.0.0.1:8080", gavel.url)));
  const page = await openPage(t, browser);
  await page.goto(site.url);
  await page.getByRole("region", { name: "Sponsored by Fleetfern" }).waitFor();
  await eventually(async () => assert.equal((await totals(gavel)).impressions, 1));
  assert.ok((await totals(gavel)).revenue > 0);
});
