// The connection badge, and the warnings above every page.

/** @import {Overview} from "./api.js" */

import { byId, element } from "./dom.js";

const badge = byId("connection", HTMLElement);
const alerts = byId("alerts", HTMLElement);

/** @param {Overview} overview */
export function showConnected({ ledger_up, redis_degraded }) {
  const warnings = [];
  if (!ledger_up)
    warnings.push("The ledger cannot be written. Auctions go on, but impressions and clicks get 503.");
  if (redis_degraded)
    warnings.push("Redis is not answering. Auctions go on without the state that nodes share.");
  show(
    "Live",
    "good",
    warnings.map((warning) => element("p", "notice warn", warning)),
  );
}

/** @param {string} cause */
export function showDisconnected(cause) {
  const advice = "What you see may be out of date. The console keeps trying.";
  show("Offline", "bad", [element("p", "notice bad", element("strong", "", `${cause}. `), advice)]);
}

/**
 * @param {string} label
 * @param {string} tone
 * @param {HTMLElement[]} notices
 */
function show(label, tone, notices) {
  badge.textContent = label;
  badge.className = `badge dotted ${tone}`;
  // A screen reader reads an alert out each time that it is replaced.
  if (alerts.textContent !== notices.map((notice) => notice.textContent).join("")) {
    alerts.replaceChildren(...notices);
  }
}
