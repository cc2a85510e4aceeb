// Light or dark: the system's choice, until the button makes another.

import { byId } from "./dom.js";

const KEY = "systole-theme";
const root = document.documentElement;
const system = matchMedia("(prefers-color-scheme: dark)");

/** A browser may forbid storage. The choice then lasts as long as the page. */
function storage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

let chosen = storage((it) => it.getItem(KEY));
const ofSystem = () => (system.matches ? "dark" : "light");

function apply() {
  root.dataset.theme = chosen ?? ofSystem();
  byId("theme").textContent = root.dataset.theme === "dark" ? "Light theme" : "Dark theme";
  document.dispatchEvent(new Event("theme"));
}

export function initTheme() {
  system.addEventListener("change", apply);
  byId("theme").addEventListener("click", () => {
    const other = root.dataset.theme === "dark" ? "light" : "dark";
    chosen = other === ofSystem() ? null : other;
    storage((it) => (chosen ? it.setItem(KEY, chosen) : it.removeItem(KEY)));
    apply();
  });
  apply();
}

/** A colour of the theme in force, for a canvas. */
export const colour = (name) => getComputedStyle(root).getPropertyValue(`--${name}`).trim();
