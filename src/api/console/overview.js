// The Overview page.

/** @import {DspOverview, Overview, ReasonCount} from "./api.js" */
/** @import {Child} from "./dom.js" */

import { lineChart } from "./chart.js";
import { byId, element, emptyState, withShares } from "./dom.js";
import { count, counted, decimal, dollars, milliseconds, percent } from "./format.js";
import { toneOf } from "./reasons.js";

const REASONS_SHOWN = 3;
const PERCENTILES = /** @type {const} */ (["p50", "p90", "p99"]);
const HEALTH = {
  healthy: { label: "Healthy", tone: "good" },
  degraded: { label: "Degraded", tone: "warn" },
  breaks_rules: { label: "Breaks rules", tone: "bad" },
  throttled: { label: "Throttled", tone: "bad" },
  idle: { label: "Idle", tone: "quiet" },
};

/** @type {{title: string, className: string, cell: (dsp: DspOverview) => Child}[]} */
const COLUMNS = [
  { title: "Health", className: "health", cell: health },
  { title: "Auctions", className: "number", cell: (dsp) => count(dsp.auctions) },
  { title: "Bid rate", className: "number", cell: (dsp) => percent(dsp.bid_rate) },
  { title: "Win rate", className: "number", cell: (dsp) => meter(dsp.win_rate) },
  { title: "Failures", className: "number", cell: (dsp) => percent(dsp.failure_rate) },
  { title: "p50", className: "number", cell: (dsp) => milliseconds(dsp.latency_ms.p50) },
  { title: "p99", className: "number", cell: (dsp) => milliseconds(dsp.latency_ms.p99) },
  { title: "Commonest reasons", className: "reasons", cell: (dsp) => reasonList(dsp.reasons) },
];

/** @param {Overview} overview */
export function showOverview(overview) {
  const seconds = overview.window_seconds;
  const period = seconds < 90 ? counted(seconds, "second") : counted(Math.round(seconds / 60), "minute");
  byId("overview-window", HTMLElement).textContent =
    `The last ${period} on this node: Gavel ${overview.version} at ${overview.public_url}`;
  byId("figures", HTMLElement).replaceChildren(...figures(overview));
  byId("charts", HTMLElement).replaceChildren(...charts(overview));
  byId("dsps", HTMLElement).replaceChildren(dspTable(overview.dsps));
}

/** @param {Overview} overview */
function figures({ requests, requests_per_second, fill_rate, no_ad, latency_ms, revenue, commission }) {
  const misses = no_ad.map((miss) => `${count(miss.count)} ${miss.reason}`).join(" · ");
  const tail = `p90\u00a0${milliseconds(latency_ms.p90)} · p99\u00a0${milliseconds(latency_ms.p99)}`;
  return [
    ["Requests a second", decimal(requests_per_second), counted(requests, "auction")],
    [
      "Fill rate",
      percent(fill_rate),
      misses || (requests ? "Every auction had a winner" : "No auctions yet"),
    ],
    ["Median latency", milliseconds(latency_ms.p50), tail],
    ["Publisher revenue", dollars(revenue), `and ${dollars(commission)} commission`],
  ].map(([term, value, note]) =>
    element(
      "div",
      "panel",
      element("dt", "", term),
      element("dd", "value", value),
      element("dd", "muted", note),
    ),
  );
}

/** @param {Overview} overview */
function charts({ series }) {
  const times = series.map((sample) => sample.unix_ms);
  const rate = { name: "Requests", values: series.map((sample) => sample.requests_per_second) };
  const fill = { name: "Filled", values: series.map((sample) => sample.fill_rate) };
  const latencies = PERCENTILES.map((name) => ({
    name,
    values: series.map((sample) => sample.latency_ms[name]),
  }));
  return [
    lineChart({ title: "Request rate", times, lines: [rate], format: decimal }),
    lineChart({ title: "Fill rate", times, lines: [fill], format: percent, top: 1 }),
    lineChart({ title: "Latency", times, lines: latencies, format: milliseconds }),
  ];
}

/** @param {DspOverview[]} dsps */
function dspTable(dsps) {
  if (dsps.length === 0) {
    return emptyState("No DSPs are configured", "Add a [[dsps]] section to the config and reload Gavel.");
  }
  const titles = COLUMNS.map(({ title, className }) =>
    element("th", { scope: "col", class: className }, title),
  );
  const rows = dsps.map((dsp) =>
    element(
      "tr",
      "",
      element(
        "th",
        { scope: "row" },
        dsp.id,
        element("small", "muted", dsp.protocol === "chat" ? "Chat" : "OpenRTB"),
      ),
      // A narrow screen has no header row, and shows `data-title` in each cell.
      ...COLUMNS.map(({ title, className, cell }) =>
        element("td", { class: className, "data-title": title }, cell(dsp)),
      ),
    ),
  );
  const head = element("thead", "", element("tr", "", element("th", { scope: "col" }, "DSP"), ...titles));
  return element("table", "dsp-table", head, element("tbody", "", ...rows));
}

/** @param {DspOverview} dsp */
function health(dsp) {
  const { label, tone } = HEALTH[dsp.health];
  const scope = dsp.throttled_for.length > 0 && element("small", "muted", dsp.throttled_for.join(", "));
  return element("span", "", element("span", `badge dotted ${tone}`, label), scope);
}

/** @param {number | null} share */
function meter(share) {
  return element("span", "", percent(share), withShares(element("span", "meter"), { filled: share ?? 0 }));
}

/** @param {ReasonCount[]} reasons */
function reasonList(reasons) {
  const items = reasons
    .slice(0, REASONS_SHOWN)
    .map((item) =>
      element("li", toneOf(item.reason), element("code", "", item.reason), ` ${count(item.count)}`),
    );
  return items.length > 0 ? element("ul", "", ...items) : element("span", "muted", "None");
}
