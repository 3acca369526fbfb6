// The Recent auctions page. It refreshes only when asked, so that rows hold still while they are read.

/** @import {PastAuction} from "./api.js" */

import { findAuctions } from "./api.js";
import { byId, element, emptyState } from "./dom.js";
import { clockTime, counted, dollars, errorMessage, milliseconds } from "./format.js";
import { explainNoAd } from "./reasons.js";
import { waterfall } from "./waterfall.js";

const TYPING_PAUSE_MS = 200;
const COLUMNS = { when: "Time", id: "Request id", source: "Source", result: "Result", took: "Took" };

const field = byId("request-id", HTMLInputElement);
const list = byId("auction-list", HTMLElement);
const tally = byId("auction-count", HTMLElement);
let latestSearch = 0;
let typingTimer = 0;

export function startAuctions() {
  const searchForTyped = () => {
    clearTimeout(typingTimer);
    if (!field.checkVisibility()) return;
    history.replaceState(null, "", auctionsLink(field.value.trim()));
    search();
  };
  field.addEventListener("input", () => {
    clearTimeout(typingTimer);
    typingTimer = setTimeout(searchForTyped, TYPING_PAUSE_MS);
  });
  byId("search", HTMLFormElement).addEventListener("submit", (event) => {
    event.preventDefault();
    searchForTyped();
  });
}

/** @param {URLSearchParams} query */
export function showAuctions(query) {
  field.value = query.get("request_id") ?? "";
  search();
}

/** @param {string} requestId */
export function auctionsLink(requestId) {
  return requestId ? `#auctions?${new URLSearchParams({ request_id: requestId })}` : "#auctions";
}

async function search() {
  const thisSearch = ++latestSearch;
  const wanted = field.value.trim();
  let content;
  let summary = "";
  try {
    const auctions = await findAuctions(wanted);
    content = auctions.length > 0 ? table(auctions) : [nothingFound(wanted)];
    summary = counted(auctions.length, "auction");
  } catch (error) {
    content = [emptyState("The auctions could not be loaded", errorMessage(error))];
  }
  // Answers can overtake one another.
  if (thisSearch !== latestSearch) return;
  list.replaceChildren(...content);
  tally.textContent = summary;
}

/** @param {string} wanted */
function nothingFound(wanted) {
  return wanted
    ? emptyState(
        "No auction matches",
        "It may have run on another node, or too long ago. A refused request has no auction.",
      )
    : emptyState("No auctions yet", "Send an ad request, or try the playground.");
}

/** @param {PastAuction[]} auctions */
function table(auctions) {
  const titles = Object.entries(COLUMNS).map(([className, title]) => element("span", className, title));
  const head = element("div", { class: "auction-line titles", "aria-hidden": "true" }, ...titles);
  return [head, ...auctions.map((auction) => row(auction, auctions.length === 1))];
}

/**
 * @param {PastAuction} auction
 * @param {boolean} isOpen
 */
function row(auction, isOpen) {
  const { no_bid_reason: noAd } = auction;
  const summary = element(
    "summary",
    "auction-line",
    element("time", { class: "when", datetime: auction.timestamp }, clockTime(auction.timestamp)),
    element("code", "id", auction.request_id),
    element(
      "span",
      "source",
      [auction.publisher, auction.request_type].filter(Boolean).join(" · "),
      auction.test && element("span", "badge", "Test"),
    ),
    element("span", "result", ...result(auction)),
    element("span", "took", milliseconds(auction.duration_ms)),
  );
  const why = noAd && auction.dsps.length > 0 && element("p", "why muted", explainNoAd(noAd));
  const details = element(
    "details",
    "past-auction",
    summary,
    element("div", "inset", why, waterfall(auction)),
  );
  details.open = isOpen;
  return details;
}

/** @param {PastAuction} auction */
function result({ dsps, no_bid_reason: noAd }) {
  if (noAd) return [element("span", "badge", "No ad"), element("code", "", noAd)];
  // An OpenRTB auction has a winner for each of its imps.
  const winners = dsps
    .filter((dsp) => dsp.outcome === "won")
    .map((dsp) => `${dsp.dsp} ${dollars(dsp.price)}`);
  return [element("span", "badge good", "Filled"), winners.join(", ")];
}
