// One auction on a time axis: each DSP's answer against the deadline, and the render step.

/** @import {Auction, DspReport} from "./api.js" */

import { element, emptyState, withShares } from "./dom.js";
import { dollars, milliseconds } from "./format.js";
import { explainNoAd, toneOf } from "./reasons.js";

const OUTCOMES = {
  won: { rank: 0, label: "Won", tone: "good" },
  lost: { rank: 1, label: "Outbid", tone: "info" },
  no_bid: { rank: 2, label: "No bid", tone: "quiet" },
};

/** @param {Auction} auction */
export function waterfall({ dsps, deadline_ms: deadline, no_bid_reason: noAd }) {
  if (dsps.length === 0) return emptyState("No DSP was asked", explainNoAd(noAd ?? ""));
  const ends = dsps.flatMap((dsp) => [
    dsp.latency_ms ?? 0,
    (dsp.render_start_ms ?? 0) + (dsp.render_ms ?? 0),
  ]);
  // The margin keeps the deadline's line clear of the edge.
  const span = Math.max(deadline, ...ends, 1) * 1.03;
  const rows = dsps.toSorted(
    (a, b) => OUTCOMES[a.outcome].rank - OUTCOMES[b.outcome].rank || (b.price ?? 0) - (a.price ?? 0),
  );
  const head = element(
    "div",
    "lane axis",
    element("span", "name", "DSP"),
    element("span", "outcome", "Outcome"),
    element("span", "price", "Bid"),
    element("span", "scale", element("span", "", `Deadline ${milliseconds(deadline)}`)),
    element("span", "time", "Time"),
  );
  const list = element("ol", { "aria-label": "DSPs" }, ...rows.map((dsp) => dspRow(dsp, span)));
  return withShares(element("div", "waterfall", head, list), { deadline: deadline / span });
}

/**
 * @param {DspReport} report
 * @param {number} span The milliseconds that the axis covers.
 */
function dspRow(report, span) {
  const { no_bid_reason: reason, latency_ms: latency, render_ms: render } = report;
  const tone = reason ? toneOf(reason) : OUTCOMES[report.outcome].tone;
  /** @type {(kind: string, start: number, length: number) => HTMLElement} */
  const bar = (kind, start, length) =>
    withShares(element("span", `bar ${kind}`), { start: start / span, length: length / span });
  return element(
    "li",
    tone,
    element(
      "div",
      "lane",
      element("strong", "name", report.dsp),
      element("span", "outcome", element("span", `badge ${tone}`, outcomeLabel(report))),
      element("span", "price", dollars(report.price)),
      element("span", "track", latency !== null && bar("", 0, latency)),
      element("span", "time", milliseconds(latency)),
    ),
    render !== undefined &&
      element(
        "div",
        "lane render",
        element("span", "name", "Render call"),
        element("span", "track", bar("striped", report.render_start_ms ?? 0, render)),
        element("span", "time", milliseconds(render)),
      ),
    reason && element("p", "reason", element("code", "", reason), " ", report.detail),
  );
}

/** @param {DspReport} report */
function outcomeLabel({ outcome, price, latency_ms: latency }) {
  if (latency === null) return "Not asked";
  return outcome === "no_bid" && price !== null ? "Rejected" : OUTCOMES[outcome].label;
}
