// What the reason codes mean to someone reading the console.

/** @type {Record<string, string>} */
const NO_AD = {
  no_fill: "No DSP made a valid bid.",
  render_failed: "There were bids, but none could be rendered.",
  no_eligible_dsp: "No DSP could be asked.",
  ad_offset: "The chat has not yet reached the turn set by ad_offset.",
  frequency_capped: "This chat had an ad too recently for max_frequency.",
};

/** A DSP that ends with one of these did nothing wrong. */
const BLAMELESS = new Set(["declined", "below_floor", "blocked_advertiser", "privacy_blocked", "throttled"]);
const UNREACHED = new Set(["timeout", "connection_error", "http_error", "render_timeout", "render_failed"]);

/** @param {string} reason Why a publisher got no ad. */
export function explainNoAd(reason) {
  return NO_AD[reason] ?? "";
}

/**
 * The colour of a DSP's reason: amber if it did not answer, and red if its answer broke a rule.
 * @param {string} reason
 * @returns {"quiet" | "warn" | "bad"}
 */
export function toneOf(reason) {
  if (BLAMELESS.has(reason)) return "quiet";
  return UNREACHED.has(reason) ? "warn" : "bad";
}
