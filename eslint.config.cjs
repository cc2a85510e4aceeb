// `scripts/test` installs ESLint and runs it.

const { configs } = require("@eslint/js");
const globals = require("globals");

module.exports = [
  { ignores: ["target/", "systole-demo/", "**/vendor/"] },
  configs.recommended,
  { rules: { "no-unused-vars": ["error", { caughtErrorsIgnorePattern: "^_$" }] } },
  { files: ["**/*.js"], languageOptions: { globals: globals.browser } },
  // A browser test runs in Node, and hands some of its functions to the page.
  { files: ["**/*.cjs"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
  // Television sets have old browsers, for which newer syntax is an error.
  { files: ["crates/connectors/src/cmcd/systole.js"], languageOptions: { ecmaVersion: 2017, sourceType: "script" } },
];
