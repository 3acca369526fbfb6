// The playground's request options.

import { byId } from "./dom.js";

const form = byId("options", HTMLFormElement);

/**
 * @typedef {object} Options
 * @property {string} publisher
 * @property {string} reply
 * @property {{ad_formats: string[], config: object}} fields What the options add to an ad request.
 */

/** @returns {Options | null} Null if an option is invalid, which the browser then points out. */
export function readOptions() {
  if (!form.checkValidity()) {
    byId("options-panel", HTMLDetailsElement).open = true;
    form.reportValidity();
    return null;
  }
  const data = new FormData(form);
  /** @type {(name: string) => string} */
  const value = (name) => String(data.get(name) ?? "");
  // Null leaves a setting to the publisher's own config.
  const config = {
    max_headline_chars: value("headline") ? Number(value("headline")) : null,
    image_enabled: value("images") ? value("images") === "on" : null,
  };
  return {
    publisher: value("publisher"),
    reply: value("reply"),
    fields: { ad_formats: value("formats").split(" "), config },
  };
}

/** @param {string[]} publishers */
export function offerPublishers(publishers) {
  const select = /** @type {HTMLSelectElement} */ (form.elements.namedItem("publisher"));
  // Rebuilding the list would close it under the user's pointer.
  if (String([...select.options].map((option) => option.value)) === String(publishers)) return;
  const chosen = select.value;
  select.replaceChildren(...publishers.map((id) => new Option(id, id, false, id === chosen)));
}
