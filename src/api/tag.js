// Gavel's publisher tag: Gavel.requestAd(apiKey, request) and Gavel.renderAd(container, ad).
(() => {
  "use strict";

  /**
   * A card, or one tile of a carousel.
   * @typedef {object} Offer
   * @property {string} [headline]
   * @property {string} [description]
   * @property {string} [product_name]
   * @property {string} [cta_text]
   * @property {string} [image_url]
   * @property {string} [url]
   */

  /**
   * `data.bid` of the publisher API.
   * @typedef {Offer & {
   *   bidId: string, items?: Offer[], advertiser?: string, domain?: string, logo_url?: string,
   *   view_url?: string, more_view_urls?: string[], thrad_view_url?: string
   * }} Ad
   */

  /** @typedef {"positive" | "negative"} Verdict */

  /**
   * What has happened to one ad. It outlives the ad's elements, so that rendering again repeats nothing.
   * @typedef {object} History
   * @property {boolean} isSeen
   * @property {Promise<boolean>} recorded Settles after the ad is seen: whether Gavel has the impression.
   * @property {(isRecorded: boolean) => void} settle
   * @property {Verdict} [verdict]
   */

  // A second copy of the script would have its own histories, and fire pixels again.
  if (Object.hasOwn(window, "Gavel")) return;

  const VIEW_SHARE = 0.5;
  const VIEW_MS = 1000;
  const VIEW_CHECK_MS = 100;
  const TIMEOUT_MS = 10_000;
  const RETRY_DELAYS_MS = [1000, 2000, 4000, 8000];
  const THUMB =
    "M7 11v9H4v-9zM7 11l4-7c1.7 0 2.7 1.2 2.4 2.8L13 9.5h5.2a2 2 0 0 1 2 2.4l-1.3 6.5a2 2 0 0 1-2 1.6H7";

  // Text takes the page's colour and all else is translucent grey, so one sheet suits light and dark pages.
  const STYLES = `
    :host { all: initial; display: block; max-width: 560px; color: inherit; font-family: inherit;
      visibility: inherit; pointer-events: inherit; }
    :host([hidden]) { display: none; }
    * { box-sizing: border-box; }
    .ad { container-type: inline-size; border: 1px solid #8885; border-radius: var(--gavel-radius, 14px);
      background: var(--gavel-background, #8888880d); font-size: 14px; line-height: 1.4; overflow-wrap: anywhere; }
    header { display: flex; align-items: center; gap: 8px; min-height: 44px; padding: 6px 8px 6px 14px; font-size: 13px; }
    .logo { flex: none; width: 20px; height: 20px; border-radius: 5px; object-fit: contain; }
    .advertiser { overflow: hidden; font-weight: 600; text-overflow: ellipsis; white-space: nowrap; }
    .label { flex: none; margin-inline-end: auto; padding: 1px 7px; border-radius: 5px; background: #8883; font-size: 12px; }
    button { flex: none; width: 32px; height: 32px; margin-inline-start: -6px; padding: 7px; border: 0; border-radius: 8px;
      background: none; color: inherit; opacity: .7; cursor: pointer; }
    button:hover { background: #8883; opacity: 1; }
    button[aria-disabled=true] { background: none; opacity: .35; cursor: default; }
    button[aria-pressed=true] { background: #8883; color: var(--gavel-accent, inherit); opacity: 1; }
    svg { display: block; fill: none; stroke: currentColor; stroke-width: 1.7; stroke-linejoin: round; }
    .negative svg { transform: rotate(180deg); }
    :focus-visible { outline: 2px solid var(--gavel-accent, currentColor); outline-offset: -2px; }
    a { display: flex; color: inherit; text-decoration: none; }
    a:hover .cta { text-decoration: underline; }
    .card { align-items: center; gap: 14px; padding: 2px 14px 14px; border-radius: 12px; }
    .picture { flex: none; width: 38%; aspect-ratio: 16 / 10; border-radius: 9px; background: #8882; object-fit: cover; }
    .copy { display: flex; flex: 1; flex-direction: column; gap: 3px; min-width: 0; }
    .headline { font-weight: 600; }
    .card .headline { font-size: 16px; line-height: 1.3; }
    .description, .product, .domain { opacity: .78; }
    .product, .domain { font-size: 12px; }
    .action { display: flex; flex-wrap: wrap; align-items: baseline; gap: 0 10px; margin-top: auto; padding-top: 4px; }
    .cta { color: var(--gavel-accent, inherit); font-weight: 600; }
    .cta::after { content: " \\203A"; }
    ul { display: grid; grid-auto-columns: minmax(min(140px, 42%), 1fr); grid-auto-flow: column; gap: 10px; margin: 0;
      padding: 2px 14px 14px; overflow-x: auto; scroll-padding: 14px; scroll-snap-type: x proximity; list-style: none; }
    li { display: grid; scroll-snap-align: start; }
    .tile { flex-direction: column; overflow: hidden; border: 1px solid #8884; border-radius: 10px; }
    .tile .picture { width: 100%; border-radius: 0; }
    .tile .copy { padding: 8px 10px 10px; }
    .status:not(:empty) { padding: 0 14px 10px; font-size: 12px; opacity: .78; }
    @container (max-width: 380px) {
      .card { flex-direction: column; align-items: stretch; gap: 10px; }
      .card .picture { width: 100%; aspect-ratio: 16 / 9; }
    }`;

  const scriptUrl = /** @type {HTMLScriptElement | null} */ (document.currentScript)?.src;
  /** @type {Map<string, History>} */
  const histories = new Map();
  /** @type {WeakMap<Element, HTMLElement>} */
  const shownIn = new WeakMap();
  /** @type {CSSStyleSheet | undefined} */
  let styleSheet;

  /**
   * Asks for one ad. It never rejects: no ad and any failure both give null.
   * @param {string} apiKey
   * @param {object} request The body of `POST /api/v1/ssp/bid-request`.
   * @returns {Promise<Ad | null>}
   */
  async function requestAd(apiKey, request) {
    try {
      if (!scriptUrl) throw new Error("load tag.js from Gavel with a plain <script src>");
      const response = await fetch(new URL("api/v1/ssp/bid-request", scriptUrl), {
        method: "POST",
        headers: {
          "content-type": "application/json",
          "thrad-api-key": apiKey,
          "x-user-timezone": Intl.DateTimeFormat().resolvedOptions().timeZone,
        },
        body: JSON.stringify(request),
        credentials: "omit",
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      const answer = await response.json();
      if (!response.ok) throw new Error(`${response.status}: ${answer.message}`);
      return answer.data.bid;
    } catch (error) {
      console.warn("Gavel: the ad request failed.", error);
      return null;
    }
  }

  /**
   * Shows `ad` at the end of `container`, in place of any ad shown there before. It never throws.
   * @param {Element} container
   * @param {Ad | null} ad Null only removes the earlier ad.
   * @param {{feedback?: boolean}} [options]
   * @returns {HTMLElement | null} The ad's element, or null if nothing is shown.
   */
  function renderAd(container, ad, options) {
    try {
      if (!container?.append) throw new Error("the container must be an element");
      shownIn.get(container)?.remove();
      if (!ad) return null;
      const host = buildAd(ad, options?.feedback !== false);
      container.append(host);
      shownIn.set(container, host);
      return host;
    } catch (error) {
      console.warn("Gavel: the ad cannot be shown.", error);
      return null;
    }
  }

  /**
   * @param {Ad} ad
   * @param {boolean} offersFeedback
   */
  function buildAd(ad, offersFeedback) {
    const viewUrl = webUrl(ad.thrad_view_url);
    if (!viewUrl || !ad.bidId) throw new Error("pass data.bid whole; it needs bidId and thrad_view_url");
    const history = historyOf(ad.bidId);
    const host = document.createElement("gavel-ad");
    const status = element("div", "status");
    status.setAttribute("role", "status");

    /** @param {Verdict} verdict */
    const sendFeedback = async (verdict) => {
      // Gavel refuses feedback on an ad with no impression, so an early thumb waits for it.
      const body = JSON.stringify({ bid_id: ad.bidId, feedback_type: verdict });
      const post = { method: "POST", headers: { "content-type": "application/json" }, body };
      const isSent = (await history.recorded) && (await deliver(new URL("feedback", viewUrl), post));
      if (isSent) announce(host, "feedback", { bidId: ad.bidId, type: verdict });
      return isSent;
    };

    const frame = element(
      "section",
      "ad",
      element(
        "header",
        "",
        image("logo", ad.logo_url),
        text("advertiser", ad.advertiser),
        text("label", "Sponsored"),
        ...(offersFeedback ? thumbs(history, status, sendFeedback) : []),
      ),
      ad.items
        ? element("ul", "", ...ad.items.map((tile) => element("li", "", offerLink("tile", tile))))
        : offerLink("card", ad, ad.domain),
      status,
    );
    frame.setAttribute("aria-label", ad.advertiser ? `Sponsored by ${ad.advertiser}` : "Sponsored");

    // Unlike a style element, a constructed sheet needs nothing from the page's Content-Security-Policy.
    if (!styleSheet) (styleSheet = new CSSStyleSheet()).replaceSync(STYLES);
    const root = host.attachShadow({ mode: "open" });
    root.adoptedStyleSheets = [styleSheet];
    root.append(frame);

    whenSeen(frame, async () => {
      if (history.isSeen) return;
      history.isSeen = true;
      for (const pixel of new Set([ad.view_url, ad.more_view_urls].flat().map(webUrl))) {
        if (pixel) new Image().src = pixel;
      }
      const isRecorded = await deliver(viewUrl);
      history.settle(isRecorded);
      if (isRecorded) announce(host, "impression", { bidId: ad.bidId });
    });
    return host;
  }

  /**
   * @param {"card" | "tile"} kind
   * @param {Offer} offer
   * @param {string} [domain]
   */
  function offerLink(kind, offer, domain) {
    const href = webUrl(offer.url);
    if (!href || !offer.headline) throw new Error("each card and tile needs a headline and an http(s) url");
    const copy = element(
      "span",
      "copy",
      text("product", offer.product_name),
      text("headline", offer.headline),
      text("description", offer.description),
      element("span", "action", text("cta", offer.cta_text), text("domain", domain)),
    );
    const link = element("a", kind, image("picture", offer.image_url), copy);
    return Object.assign(link, { href, target: "_blank", rel: "sponsored noopener" });
  }

  /**
   * Gavel keeps only the first verdict on an ad, so both buttons lock once one is pressed.
   * @param {History} history
   * @param {HTMLElement} status
   * @param {(verdict: Verdict) => Promise<boolean>} send
   */
  function thumbs(history, status, send) {
    const buttons = [thumb("positive", "Good ad"), thumb("negative", "Bad ad")];
    show(history.verdict, "");
    return buttons;

    /**
     * @param {Verdict} verdict
     * @param {string} label
     */
    function thumb(verdict, label) {
      const icon = document.createElementNS("http://www.w3.org/2000/svg", "svg");
      icon.setAttribute("viewBox", "0 0 24 24");
      icon.setAttribute("aria-hidden", "true");
      icon.appendChild(document.createElementNS(icon.namespaceURI, "path")).setAttribute("d", THUMB);
      const button = Object.assign(element("button", verdict, icon), { type: "button", title: label });
      button.setAttribute("aria-label", label);
      button.addEventListener("click", async () => {
        if (history.verdict) return;
        show(verdict, "Thanks for your feedback.");
        if (!(await send(verdict))) show(undefined, "Your feedback could not be sent.");
      });
      return button;
    }

    /**
     * @param {Verdict | undefined} verdict
     * @param {string} message
     */
    function show(verdict, message) {
      history.verdict = verdict;
      status.textContent = message;
      for (const button of buttons) {
        button.setAttribute("aria-pressed", String(button.className === verdict));
        // `disabled` would throw away the keyboard's focus.
        button.setAttribute("aria-disabled", String(Boolean(verdict)));
      }
    }
  }

  /**
   * Calls back once `target` has been half visible for a second without a break.
   * @param {Element} target
   * @param {() => void} onSeen
   */
  function whenSeen(target, onSeen) {
    let timer = 0;
    let visibleSince = Infinity;
    const restart = () => (visibleSince = Infinity);
    const stop = () => {
      clearInterval(timer);
      timer = 0;
      restart();
      document.removeEventListener("visibilitychange", restart);
    };
    // An observer reports geometry alone, so what CSS or the tab hides has to be polled.
    const check = () => {
      const isPainted = target.checkVisibility?.({ checkOpacity: true, checkVisibilityCSS: true }) ?? true;
      if (!target.isConnected || document.hidden || !isPainted) return restart();
      visibleSince = Math.min(visibleSince, performance.now());
      if (performance.now() - visibleSince < VIEW_MS) return;
      stop();
      observer.disconnect();
      onSeen();
    };
    const observer = new IntersectionObserver(
      (entries) => {
        for (const entry of entries) {
          if (!showsEnough(entry)) stop();
          else if (!timer) {
            timer = setInterval(check, VIEW_CHECK_MS);
            document.addEventListener("visibilitychange", restart);
            check();
          }
        }
      },
      // A very tall ad qualifies at a ratio that depends on the viewport.
      { threshold: Array.from({ length: 26 }, (_, step) => (VIEW_SHARE * step) / 25) },
    );
    observer.observe(target);
  }

  /**
   * An ad over twice the viewport's height can never be half visible, so it has to fill half the viewport.
   * @param {IntersectionObserverEntry} entry
   */
  function showsEnough({
    boundingClientRect: whole,
    intersectionRect: shown,
    intersectionRatio,
    rootBounds,
  }) {
    const viewport = rootBounds?.height ?? innerHeight;
    if (!shown.width || !shown.height) return false;
    if (whole.height * VIEW_SHARE <= viewport) return intersectionRatio >= VIEW_SHARE;
    return shown.width * shown.height >= VIEW_SHARE * whole.width * viewport;
  }

  /**
   * Sends an event until Gavel takes or refuses it. Gavel counts a repeat only once.
   * @param {string | URL} url
   * @param {RequestInit} [init]
   * @returns {Promise<boolean>} Whether it was taken.
   */
  async function deliver(url, init) {
    for (const delay of [0, ...RETRY_DELAYS_MS]) {
      if (delay) await new Promise((resume) => setTimeout(resume, delay));
      const signal = AbortSignal.timeout(TIMEOUT_MS);
      const response = await fetch(url, { ...init, credentials: "omit", keepalive: true, signal }).catch(
        () => null,
      );
      if (response && response.status < 500) return response.ok;
    }
    return false;
  }

  /**
   * @param {string} bidId
   * @returns {History}
   */
  function historyOf(bidId) {
    let history = histories.get(bidId);
    if (!history) {
      /** @type {History["settle"]} */
      let settle = () => {};
      /** @type {Promise<boolean>} */
      const recorded = new Promise((resolve) => (settle = resolve));
      histories.set(bidId, (history = { isSeen: false, recorded, settle }));
    }
    return history;
  }

  /**
   * @param {Element} host
   * @param {string} name
   * @param {object} detail
   */
  function announce(host, name, detail) {
    host.dispatchEvent(new CustomEvent(`gavel:${name}`, { bubbles: true, composed: true, detail }));
  }

  /**
   * @param {unknown} value
   * @returns {string | undefined} The value if it is an absolute http(s) URL.
   */
  function webUrl(value) {
    try {
      const url = new URL(String(value));
      return /^https?:$/.test(url.protocol) ? url.href : undefined;
    } catch {
      return undefined;
    }
  }

  /**
   * @template {keyof HTMLElementTagNameMap} Name
   * @param {Name} name
   * @param {string} className
   * @param {...(Node | string | null)} children Strings become text nodes, never markup.
   */
  function element(name, className, ...children) {
    const node = document.createElement(name);
    node.className = className;
    node.append(...children.filter((child) => child !== null));
    return node;
  }

  /**
   * @param {string} className
   * @param {string} [content]
   */
  function text(className, content) {
    return content ? Object.assign(element("span", className, String(content)), { dir: "auto" }) : null;
  }

  /**
   * @param {string} className
   * @param {string} [url]
   */
  function image(className, url) {
    const src = webUrl(url);
    if (!src) return null;
    // The words beside each image say what it shows. A card reads well without one that fails to load.
    const node = Object.assign(element("img", className), { alt: "", src });
    node.addEventListener("error", () => node.remove());
    return node;
  }

  Object.assign(window, { Gavel: Object.freeze({ requestAd, renderAd }) });
})();
