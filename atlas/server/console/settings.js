// The dialog for the secret, the theme and the prefixes.

import { secret, setSecret } from "./shared/api.js";
import { field, h, select } from "./shared/dom.js";
import { prefixesText, setPrefixes } from "./shared/prefixes.js";
import { recall, remember } from "./shared/storage.js";

export function applyTheme() {
  document.documentElement.dataset.theme = recall("theme", "system");
}

export function openSettings() {
  const secretBox = h("input", { type: "password", value: secret(), autocomplete: "off" });
  const theme = select({ system: "As the system", light: "Light", dark: "Dark" }, recall("theme", "system"));
  const prefixes = h("textarea", { rows: 9, wrap: "off", spellcheck: "false", value: prefixesText() });
  const problem = h("p", { class: "bad", role: "alert" });

  function save(event) {
    event.preventDefault();
    try {
      setPrefixes(prefixes.value);
    } catch (error) {
      problem.textContent = error.message;
      return;
    }
    setSecret(secretBox.value.trim());
    remember("theme", theme.value);
    applyTheme();
    dialog.close();
  }

  const dialog = h(
    "dialog",
    { "aria-label": "Settings", onclose: () => dialog.remove() },
    h(
      "form",
      { class: "stack", onsubmit: save },
      h("h2", {}, "Settings"),
      field("Secret", secretBox, "Guards what you publish. It is forgotten when this tab closes."),
      field("Theme", theme),
      field("Prefixes", prefixes, "A name and its namespace on each line. They shorten the IRIs shown."),
      problem,
      h(
        "div",
        { class: "row end" },
        h("button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
        h("button", { class: "primary" }, "Save"),
      ),
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
}
