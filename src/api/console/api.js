// The admin port's JSON API, and the shapes of its answers.

/**
 * @typedef {object} DspReport
 * @property {string} dsp
 * @property {"won" | "lost" | "no_bid"} outcome
 * @property {string | null} no_bid_reason
 * @property {string | null} detail
 * @property {number | null} price
 * @property {number | null} latency_ms Null if the DSP was not asked.
 * @property {number} [render_start_ms]
 * @property {number} [render_ms]
 */

/**
 * @typedef {object} Auction
 * @property {string} request_id
 * @property {number} deadline_ms
 * @property {number} duration_ms
 * @property {string | null} no_bid_reason
 * @property {DspReport[]} dsps
 */

/** @typedef {Auction & {timestamp: string, request_type: string, publisher: string, test: boolean}} PastAuction */
/** @typedef {{price: number, dsp: string}} Ad The rest is for the tag alone. */
/** @typedef {{p50: number | null, p90: number | null, p99: number | null}} Percentiles */
/** @typedef {{reason: string, count: number}} ReasonCount */
/** @typedef {{unix_ms: number, requests_per_second: number, fill_rate: number | null, latency_ms: Percentiles}} Sample */

/**
 * @typedef {object} DspOverview
 * @property {string} id
 * @property {"chat" | "openrtb"} protocol
 * @property {"healthy" | "degraded" | "breaks_rules" | "throttled" | "idle"} health
 * @property {string[]} throttled_for
 * @property {number} auctions
 * @property {number | null} bid_rate
 * @property {number | null} win_rate
 * @property {number | null} failure_rate
 * @property {Percentiles} latency_ms
 * @property {ReasonCount[]} reasons
 */

/**
 * @typedef {object} Overview
 * @property {string} version
 * @property {string} public_url
 * @property {string[]} publishers
 * @property {number} window_seconds
 * @property {number} requests
 * @property {number} requests_per_second
 * @property {number | null} fill_rate
 * @property {ReasonCount[]} no_ad
 * @property {Percentiles} latency_ms
 * @property {number} revenue
 * @property {number} commission
 * @property {boolean} ledger_up
 * @property {boolean} redis_degraded
 * @property {Sample[]} series
 * @property {DspOverview[]} dsps
 */

const READ_TIMEOUT_MS = 10_000;
const AUCTION_TIMEOUT_MS = 60_000;

/** @returns {Promise<Overview>} */
export function fetchOverview() {
  return call("api/overview", {});
}

/**
 * @param {string} requestId Any part of one; empty for all.
 * @returns {Promise<PastAuction[]>}
 */
export async function findAuctions(requestId) {
  return (await call("api/auctions", { request_id: requestId })).auctions;
}

/**
 * @param {string} publisher Empty for the first in the config.
 * @param {object} request A body for the publisher API.
 * @returns {Promise<{ad: Ad | null, auction: Auction}>}
 */
export async function runTestAuction(publisher, request) {
  const { requestId, totalTime, data } = await call("api/playground", publisher ? { publisher } : {}, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(request),
    signal: AbortSignal.timeout(AUCTION_TIMEOUT_MS),
  });
  const { bid, dsps, deadline_ms, no_bid_reason = null } = data;
  return {
    ad: bid,
    auction: { request_id: requestId, duration_ms: totalTime * 1000, deadline_ms, no_bid_reason, dsps },
  };
}

/**
 * Rejects with an error whose message is fit to show.
 * @param {string} path
 * @param {Record<string, string>} query
 * @param {RequestInit} [init]
 * @returns {Promise<any>}
 */
async function call(path, query, init) {
  // The page's own address may hold a password, and fetch refuses a URL that does.
  const url = new URL(path, location.origin + location.pathname);
  url.search = String(new URLSearchParams(query));
  let response, text;
  try {
    response = await fetch(url, { signal: AbortSignal.timeout(READ_TIMEOUT_MS), ...init });
    text = await response.text();
  } catch (cause) {
    throw new Error("Gavel is not answering", { cause });
  }
  if (response.ok) return JSON.parse(text);
  const type = response.headers.get("content-type") ?? "";
  if (type.startsWith("application/json")) throw new Error(JSON.parse(text).message);
  throw new Error(type.startsWith("text/plain") ? text.trim() : `The server answered ${response.status}`);
}
