// Starts the console: chooses the page from the address, and keeps the live figures fresh.

import { fetchOverview } from "./api.js";
import { showAuctions, startAuctions } from "./auctions.js";
import { byId } from "./dom.js";
import { errorMessage } from "./format.js";
import { showOverview } from "./overview.js";
import { showPublishers, startPlayground } from "./playground.js";
import { showConnected, showDisconnected } from "./status.js";

/** The server takes a sample this often. */
const POLL_MS = 2000;
const PAGES = ["playground", "overview", "auctions"];

/** @returns {HTMLElement | null} The heading of the page now shown. */
function showPage() {
  const [name, query] = location.hash.slice(1).split("?");
  const current = PAGES.includes(name) ? name : PAGES[0];
  for (const page of PAGES) byId(`${page}-page`, HTMLElement).hidden = page !== current;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#${current}` ? "page" : null;
  }
  if (current === "auctions") showAuctions(new URLSearchParams(query));
  const heading = byId(`${current}-page`, HTMLElement).querySelector("h1");
  document.title = `${heading?.textContent} · Gavel`;
  return heading;
}

async function poll() {
  try {
    const overview = await fetchOverview();
    showConnected(overview);
    showPublishers(overview.publishers);
    showOverview(overview);
  } catch (error) {
    showDisconnected(errorMessage(error));
  }
  // A hidden tab gets no animation frames, so it stops asking until it is shown again.
  setTimeout(() => requestAnimationFrame(poll), POLL_MS);
}

startPlayground();
startAuctions();
showPage();
addEventListener("hashchange", () => showPage()?.focus());
poll();
