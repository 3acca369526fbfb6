// A line chart over time. The SVG stretches to its box, so the labels are HTML beside it.

import { element, svgElement } from "./dom.js";
import { clockTime } from "./format.js";

/** @typedef {{name: string, values: (number | null)[]}} Line One value for each time; null is a gap. */

/**
 * @param {object} chart
 * @param {string} chart.title
 * @param {number[]} chart.times Unix milliseconds, rising.
 * @param {Line[]} chart.lines
 * @param {(value: number | null | undefined) => string} chart.format
 * @param {number} [chart.top] The axis's end; by default a round figure above the data.
 */
export function lineChart({ title, times, lines, format, top }) {
  const known = lines.flatMap((line) => line.values).filter((value) => value !== null);
  const head = element("div", "panel-head", element("h2", "", title), lines.length > 1 && legend(lines));
  if (times.length < 2 || known.length === 0) {
    return element("section", "panel chart", head, element("p", "empty", "Waiting for traffic"));
  }
  const peak = Math.max(...known);
  const ceiling = top ?? roundUp(peak);
  const [start, end] = [times[0], times[times.length - 1]];
  /** @type {(index: number) => string} */
  const x = (index) => ((100 * (times[index] - start)) / (end - start)).toFixed(2);

  const shapes = lines.flatMap(({ values }, number) =>
    unbrokenRuns(values).flatMap((run) => {
      const points = run.map(
        ({ index, value }) => `${x(index)},${(100 - (100 * value) / ceiling).toFixed(2)}`,
      );
      // The closing `h0` lets the round line cap draw a lone sample as a dot.
      const line = svgElement("path", { class: `line series-${number}`, d: `M${points.join("L")}h0` });
      const area = svgElement("path", {
        class: "area",
        d: `M${x(run[0].index)},100L${points.join("L")}V100Z`,
      });
      return lines.length === 1 ? [area, line] : [line];
    }),
  );
  const plot = svgElement(
    "svg",
    {
      viewBox: "0 0 100 100",
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `${title}: from ${format(Math.min(...known))} to ${format(peak)}`,
    },
    svgElement("path", { class: "grid", d: "M0,0H100M0,50H100M0,100H100" }),
    ...shapes,
  );
  const yAxis = axis("y-axis", [ceiling, ceiling / 2, 0].map(format));
  const xAxis = axis("x-axis", [start, end].map(clockTime));
  return element("section", "panel chart", head, element("div", "plot", yAxis, plot, xAxis));
}

/** @param {Line[]} lines */
function legend(lines) {
  const keys = lines.map(({ name }, number) => element("span", `series-${number}`, name));
  return element("span", "legend", ...keys);
}

/**
 * @param {string} className
 * @param {string[]} labels
 */
function axis(className, labels) {
  const ticks = labels.map((label) => element("span", "", label));
  return element("div", { class: className, "aria-hidden": "true" }, ...ticks);
}

/** @param {(number | null)[]} values */
function unbrokenRuns(values) {
  /** @type {{index: number, value: number}[][]} */
  const runs = [[]];
  values.forEach((value, index) => (value === null ? runs.push([]) : runs.at(-1)?.push({ index, value })));
  return runs.filter((run) => run.length > 0);
}

/**
 * The next figure whose half is round too.
 * @param {number} value
 */
function roundUp(value) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return magnitude * ([1, 2, 3, 4, 6, 8].find((step) => step * magnitude >= value) ?? 10);
}
