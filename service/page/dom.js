// Making elements. Text never becomes markup.

export const $ = (selector) => document.querySelector(selector);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const row = (cells, tag = "td") => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell ?? "")));

export function fillTable(table, headings, rows) {
  table.replaceChildren(element("thead", {}, row(headings, "th")), element("tbody", {}, ...rows.map((cells) => row(cells))));
  table.hidden = !rows.length;
}

// A link to the view of a waveform, a sweep or a calibration.
export const link = (kind, id) => element("a", { href: `?${kind}=${id}`, className: "id", title: id }, id.slice(0, 8));

export function showTrouble(error) {
  $("#trouble").textContent = error.message;
  $("#trouble").hidden = false;
}

export const button = (text, action) => element("button", { type: "button", onclick: () => action().catch(showTrouble) }, text);

export function showProgress(status, cancel) {
  $("#progress").hidden = !status;
  if (!status) return;
  $("#progress progress").value = status.fraction;
  $("#progress output").textContent = status.stage;
  $("#cancel").onclick = () => cancel().catch(showTrouble);
}

// Whether a summary meets its target. That is not known of the first release's waveforms.
export function targetMark({ meets_target: meets }, words = ["met", "missed", "unknown"]) {
  return element("strong", { className: meets ? "good" : "bad" }, words[[true, false, null].indexOf(meets)]);
}
