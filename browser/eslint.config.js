// Paths are relative to the repository's root, from where `npm run lint` runs ESLint.

import js from "@eslint/js";
import globals from "globals";

const MARKUP_SINKS = ["innerHTML", "outerHTML", "insertAdjacentHTML"];

export default [
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error", "no-shadow": "error" } },
  {
    files: ["src/api/**/*.js"],
    languageOptions: { globals: globals.browser },
    rules: {
      "no-eval": "error",
      "no-restricted-properties": [
        "error",
        ...MARKUP_SINKS.map((property) => ({ property, message: "Text from outside must stay text." })),
      ],
    },
  },
  { files: ["src/api/tag.js"], languageOptions: { sourceType: "script" } },
  {
    // Tests hold functions that run in the page.
    files: ["browser/**/*.js"],
    languageOptions: {
      globals: { ...globals.node, ...globals.browser, Gavel: "readonly", pbjs: "readonly" },
    },
  },
];
