// The Playground page: a chat with its ads, and the auction behind the chosen one.

/** @import {Ad, Auction} from "./api.js" */
/** @import {Options} from "./options.js" */

import { runTestAuction } from "./api.js";
import { auctionsLink } from "./auctions.js";
import { Conversation } from "./conversation.js";
import { byId, element, emptyState, fact } from "./dom.js";
import { dollars, errorMessage, milliseconds } from "./format.js";
import { offerPublishers, readOptions } from "./options.js";
import { explainNoAd } from "./reasons.js";
import { waterfall } from "./waterfall.js";

const transcript = byId("transcript", HTMLElement);
const auctionPanel = byId("auction", HTMLElement);
const messageField = byId("message", HTMLInputElement);
let conversation = new Conversation();

export function startPlayground() {
  byId("composer", HTMLFormElement).addEventListener("submit", (event) => {
    event.preventDefault();
    if (say(messageField.value.trim())) messageField.value = "";
  });
  for (const example of byId("examples", HTMLElement).children) {
    example.addEventListener("click", () => {
      // The examples go away, and the focus must not go with them.
      if (say(example.textContent ?? "")) transcript.focus({ preventScroll: true });
    });
  }
  byId("ask-opener", HTMLElement).addEventListener("click", askForOpener);
  byId("new-chat", HTMLElement).addEventListener("click", () => {
    startChat();
    messageField.focus();
  });
  startChat();
}

/** @param {string[]} publishers */
export function showPublishers(publishers) {
  byId("no-publishers", HTMLElement).hidden = publishers.length > 0;
  byId("workbench", HTMLElement).hidden = publishers.length === 0;
  offerPublishers(publishers);
}

function startChat() {
  conversation = new Conversation();
  transcript.replaceChildren();
  auctionPanel.replaceChildren(
    emptyState("No auction yet", "Send a message to see who bid, how fast, and why the others lost."),
  );
}

/**
 * @param {string} question
 * @returns {boolean} Whether it was sent.
 */
function say(question) {
  const options = question && readOptions();
  if (!options) return false;
  transcript.append(element("p", "bubble user", question), element("p", "bubble assistant", options.reply));
  requestAd(conversation.nextTurn(question, options.reply), options);
  return true;
}

function askForOpener() {
  const options = readOptions();
  if (!options) return;
  // An opener comes before the first message.
  startChat();
  transcript.append(element("p", "divider", "Opener, shown before the user has said anything"));
  requestAd(conversation.opener(), options);
}

/**
 * @param {object} request
 * @param {Options} options
 */
async function requestAd(request, options) {
  const slot = element("div", "slot", element("p", "pending", "Running the auction…"));
  transcript.append(slot);
  scrollToEnd();
  try {
    const { ad, auction } = await runTestAuction(options.publisher, { ...request, ...options.fields });
    // A new chat may have begun meanwhile.
    if (slot.isConnected) fillSlot(slot, ad, auction);
  } catch (error) {
    slot.replaceChildren(
      element("p", "notice bad", element("strong", "", "The request failed. "), errorMessage(error)),
    );
    if (slot === transcript.lastChild) {
      auctionPanel.replaceChildren(emptyState("No auction to show", "The last request failed."));
    }
  }
  scrollToEnd();
}

/**
 * @param {HTMLElement} slot
 * @param {Ad | null} ad
 * @param {Auction} auction
 */
function fillSlot(slot, ad, auction) {
  const stage = element("div", "");
  const tracking = element("span", "", ad && "Not seen yet");
  const inspect = element("button", { type: "button", class: "link inspect" }, "Show auction");
  const select = () => {
    for (const other of transcript.querySelectorAll(".inspect"))
      other.ariaCurrent = String(other === inspect);
    auctionPanel.replaceChildren(auctionFacts(ad, auction), waterfall(auction));
  };
  inspect.addEventListener("click", () => {
    select();
    byId("auction-title", HTMLElement).focus();
  });
  stage.addEventListener("gavel:impression", () => (tracking.textContent = "Impression recorded"));
  stage.addEventListener("gavel:feedback", () => (tracking.textContent = "Impression and feedback recorded"));
  slot.replaceChildren(stage, element("p", "caption", tracking, inspect));
  if (ad) Reflect.get(window, "Gavel").renderAd(stage, ad);
  else stage.append(noAdNotice(auction.no_bid_reason ?? ""));
  if (slot === transcript.lastChild) select();
}

/** @param {string} reason */
function noAdNotice(reason) {
  return element(
    "p",
    "notice",
    element("strong", "", "No ad. "),
    `${explainNoAd(reason)} `,
    element("code", "", reason),
  );
}

/**
 * @param {Ad | null} ad
 * @param {Auction} auction
 */
function auctionFacts(ad, { request_id: requestId, duration_ms: duration }) {
  return element(
    "dl",
    "facts",
    fact("Winner", ad?.dsp ?? "None"),
    fact("Publisher's CPM", dollars(ad?.price)),
    fact("Total time", milliseconds(duration)),
    fact("Request id", element("a", { href: auctionsLink(requestId) }, element("code", "", requestId))),
  );
}

function scrollToEnd() {
  transcript.scrollTop = transcript.scrollHeight;
}
