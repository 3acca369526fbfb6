// Starts the machine's own Chromium, and keeps its pages on loopback.

/** @import {TestContext} from "node:test" */
/** @import {Browser, BrowserContextOptions} from "playwright-core" */

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import path from "node:path";
import { chromium } from "playwright-core";

import { PATIENCE_MS } from "./wait.js";

const NAMES = ["chromium", "chromium-browser", "google-chrome"];
const LOOPBACK = ["127.0.0.1", "localhost"];

export function launchChromium() {
  const folders = (process.env.PATH ?? "").split(path.delimiter);
  const candidates = NAMES.flatMap((name) => folders.map((folder) => path.join(folder, name)));
  const executablePath = process.env.CHROMIUM ?? candidates.find(existsSync);
  assert.ok(executablePath, "Chromium is not on PATH; install it or set CHROMIUM");
  return chromium.launch({
    executablePath,
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--disable-background-networking",
      // Routes do not see redirects or the browser's own requests, so no other host resolves either.
      `--host-resolver-rules=MAP * ~NOTFOUND, ${LOOPBACK.map((host) => `EXCLUDE ${host}`).join(", ")}`,
    ],
  });
}

/**
 * A page with a profile of its own. The test fails if the page throws, breaks its Content-Security-Policy,
 * or asks for anything outside loopback.
 * @param {TestContext} test
 * @param {Browser} browser
 * @param {BrowserContextOptions} [options]
 */
export async function openPage(test, browser, options) {
  const context = await browser.newContext({ viewport: { width: 1280, height: 800 }, ...options });
  context.setDefaultTimeout(PATIENCE_MS);
  /** @type {string[]} */
  const faults = [];
  await context.route(
    (url) => !LOOPBACK.includes(url.hostname),
    (route) => {
      faults.push(`outside request: ${route.request().url()}`);
      return route.abort();
    },
  );
  context.on("weberror", (fault) => faults.push(`uncaught: ${fault.error().stack}`));
  context.on("console", (message) => {
    if (/Content.Security.Policy/i.test(message.text())) faults.push(message.text());
  });
  test.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  return context.newPage();
}
