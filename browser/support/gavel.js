// Runs the real binary on free loopback ports.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import path from "node:path";
import { fileURLToPath } from "node:url";

import { PATIENCE_MS } from "./wait.js";

const BINARY = process.env.GAVEL_BIN ?? fileURLToPath(new URL("../../target/debug/gavel", import.meta.url));

/** @typedef {{url: string, adminUrl: string, stop: () => Promise<void>}} Gavel */

/**
 * Gavel with the demo's DSPs and key. The demo's own deadlines are too short for a busy machine, so it runs
 * only to supply the DSPs.
 * @param {string} [moreParties] TOML for further publishers and DSPs.
 * @returns {Promise<Gavel>}
 */
export async function startWithDemoDsps(moreParties = "") {
  const demo = await start(["demo", "--port", "0", "--admin-port", "0"], /^DSPs +(\S+)\/NAME/m);
  const [base] = demo.announced;
  /** @type {(id: string) => string} */
  const dsp = (id) => `[[dsps]]\nid = "${id}"\nbid_url = "${base}/${id}/bid"`;
  try {
    const gavel = await startGavel(`
      [[publishers]]
      id = "demo-chat"
      api_key = "pk_demo"
      ${["inline", "carousel", "slow", "rule-breaker"].map(dsp).join("\n")}
      ${dsp("render-step")}
      render_url = "${base}/render-step/render-ad"
      ${dsp("openrtb")}
      protocol = "openrtb"
      sync_url = "${base}/openrtb/sync?to={{redirect_url}}"
      ${moreParties}`);
    return { ...gavel, stop: () => gavel.stop().then(demo.stop) };
  } catch (error) {
    await demo.stop();
    throw error;
  }
}

/**
 * The deadlines are generous, so that no auction depends on the machine's speed.
 * @param {string} parties TOML for the publishers and DSPs.
 * @param {string} [serverKeys] More TOML for `[server]`.
 * @returns {Promise<Gavel>}
 */
export async function startGavel(parties, serverKeys = "") {
  const folder = await mkdtemp(path.join(tmpdir(), "gavel-browser-"));
  const file = path.join(folder, "gavel.toml");
  await writeFile(
    file,
    `[server]
    listen = "127.0.0.1:0"
    admin_listen = "127.0.0.1:0"
    workers = 1
    ${serverKeys}
    [auction]
    commission = 0.2
    [timeouts_ms]
    contextual = 5000
    opener = 5000
    render = 5000
    ${parties}`,
  );
  const removeFolder = () => rm(folder, { recursive: true, force: true });
  try {
    const { announced, stop } = await start(
      ["serve", "--config", file],
      /listening on (\S+) \(admin (\S+)\)/,
    );
    return { url: announced[0], adminUrl: announced[1], stop: () => stop().then(removeFolder) };
  } catch (error) {
    await removeFolder();
    throw error;
  }
}

/**
 * The totals of the operator's report.
 * @param {Gavel} gavel
 * @param {Record<string, string>} [filters]
 * @returns {Promise<Record<string, any>>}
 */
export async function totals(gavel, filters) {
  const response = await fetch(`${gavel.adminUrl}/api/v1/report?${new URLSearchParams(filters)}`);
  return (await response.json()).data.totals;
}

/**
 * Asks for an ad as a publisher's own server would.
 * @param {Gavel} gavel
 * @param {string} apiKey
 * @param {object} request
 * @returns {Promise<any>} `data.bid`.
 */
export async function fetchAd(gavel, apiKey, request) {
  const init = { method: "POST", headers: { "thrad-api-key": apiKey }, body: JSON.stringify(request) };
  const response = await fetch(`${gavel.url}/api/v1/ssp/bid-request`, init);
  return (await response.json()).data.bid;
}

/**
 * @param {string[]} args
 * @param {RegExp} announcement Matches the output that says the process is ready.
 * @returns {Promise<{announced: string[], stop: () => Promise<void>}>} With the match's groups.
 */
function start(args, announcement) {
  const child = spawn(BINARY, args, { stdio: ["ignore", "pipe", "pipe"] });
  const kill = () => child.kill();
  process.once("exit", kill);
  const stop = async () => {
    process.off("exit", kill);
    if (kill()) await once(child, "exit");
  };
  return new Promise((resolve, reject) => {
    let output = "";
    const timer = setTimeout(kill, PATIENCE_MS);
    child.stderr.on("data", (chunk) => (output += chunk));
    child.stdout.on("data", (chunk) => {
      const found = announcement.exec((output += chunk));
      if (!found) return;
      clearTimeout(timer);
      resolve({ announced: found.slice(1), stop });
    });
    child.on("error", (cause) =>
      reject(new Error(`cannot run ${BINARY}; build it or set GAVEL_BIN`, { cause })),
    );
    child.on("close", () => {
      clearTimeout(timer);
      reject(new Error(`gavel ended before it was ready:\n${output}`));
    });
  });
}
