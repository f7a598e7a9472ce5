// What a page shows when it has no answer to show.

import { h } from "./dom.js";
import { reportRows } from "./report.js";
import { resultTable } from "./table.js";

const TITLES = {
  400: "That could not be read",
  401: "A secret is needed",
  403: "Not allowed",
  404: "Not found",
  413: "Past a limit",
  415: "Not a format that Atlas reads",
  422: "That would break the shapes",
  503: "The network cannot do this now",
  504: "Out of time",
};

export const waiting = (text = "Working…") => h("p", { class: "state waiting", role: "status" }, text);

export function empty(title, ...advice) {
  return h("div", { class: "state" }, h("strong", {}, title), ...advice);
}

export function failure({ status, message, line, column, excerpt, report }) {
  const place = line && `Line ${line}${column ? `, column ${column}` : ""}`;
  const askForSecret = () => dispatchEvent(new Event("atlas:settings"));
  return h(
    "div",
    { class: "failure", role: "alert" },
    h("strong", {}, place || TITLES[status] || "Something went wrong"),
    h("p", {}, message),
    report && resultTable(reportRows(report)),
    excerpt && h("pre", {}, excerpt),
    (status === 401 || status === 403) && h("button", { type: "button", onclick: askForSecret }, "Enter a secret"),
  );
}
