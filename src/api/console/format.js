// Figures as text. A dash stands for a figure that does not exist.

const NONE = "–";

/**
 * @param {Intl.NumberFormatOptions} options
 * @param {string} [unit]
 * @returns {(value: number | null | undefined) => string}
 */
function formatter(options, unit = "") {
  const numbers = new Intl.NumberFormat("en-US", options);
  return (value) => (typeof value === "number" ? numbers.format(value) + unit : NONE);
}

export const count = formatter({ maximumFractionDigits: 0 });
export const decimal = formatter({ maximumFractionDigits: 1 });
export const percent = formatter({ style: "percent", maximumFractionDigits: 1 });
/** One impression earns a fraction of a cent, so small sums keep four places. */
export const dollars = formatter({ style: "currency", currency: "USD", maximumFractionDigits: 4 });

const shortTime = formatter({ maximumFractionDigits: 1 }, "\u00a0ms");
const longTime = formatter({ maximumFractionDigits: 0 }, "\u00a0ms");

/** @param {number | null | undefined} value */
export function milliseconds(value) {
  return (value ?? 0) < 10 ? shortTime(value) : longTime(value);
}

/** @param {string | number} instant */
export function clockTime(instant) {
  return new Date(instant).toLocaleTimeString("en-GB");
}

/**
 * @param {number} amount
 * @param {string} noun
 */
export function counted(amount, noun) {
  return `${count(amount)} ${noun}${amount === 1 ? "" : "s"}`;
}

/** @param {unknown} error */
export function errorMessage(error) {
  return error instanceof Error ? error.message : String(error);
}
