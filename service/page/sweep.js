// A sweep of the form's request over one or two fields.

import { download, draw, json } from "./api.js";
import { $, button, fillTable, link, showProgress, showTrouble, targetMark } from "./dom.js";
import { listed, onSubmit } from "./forms.js";
import { fillRequest, form, readRequest } from "./request.js";
import { listStored } from "./stored.js";
import { addView, openView } from "./views.js";
import { plainly, short } from "./words.js";

const MOST_POINTS = 1000;

// FIRST:LAST:COUNT, or values with spaces between.
function valuesOf(text) {
  const [first, last, count, more] = text.split(":").map((part) => (part.trim() ? Number(part) : NaN));
  const isRange = Number.isFinite(first + last) && Number.isInteger(count) && count > 1 && count <= MOST_POINTS && more === undefined;
  if (!isRange) return listed(text).map((value) => (value === "true" || value === "false" ? value === "true" : value));
  return Array.from({ length: count }, (_, n) => Number(((first * (count - 1 - n) + last * n) / (count - 1)).toPrecision(12)));
}

// An error of a swept field belongs to that field's name or values, and not to the request's form.
function atItsBox({ field, message }, first, second) {
  const path = field.replace(/^axes\./, "");
  const names = (swept) => swept && (`${path}.`.startsWith(`${swept}.`) || swept.startsWith(`${path}.`));
  const [name, values] = names(second) ? ["other", "others"] : names(first) ? ["field", "axes"] : [];
  if (!name) return { field: field === "axes" && !first ? "field" : field, message };
  return { field: /no such (field|place)/.test(message) ? name : values, message };
}

onSubmit(
  $("#sweep-form"),
  async () => {
    const given = (name) => $("#sweep-form").elements[name].value.trim();
    const pairs = [["other", "others"], ["field", "axes"]].map((names) => names.map(given)).filter(([field]) => field);
    const axes = Object.fromEntries(pairs.map(([field, values]) => [field, valuesOf(values)]));
    const { id } = await json("sweeps?wait=0", "POST", { base: await readRequest(), axes }).catch((error) => {
      error.errors = error.errors?.map((each) => atItsBox(each, given("field"), given("other")));
      throw error;
    });
    openView("sweep", id).catch(showTrouble);
  },
  { source: form, as: "base" },
);

addView("sweep", async (id, view) => {
  const path = `sweeps/${encodeURIComponent(id)}`;
  let sweep = await json(path);
  if (!view.isOpen) return;
  fillRequest(sweep.asked);
  $("#sweep img").hidden = true;
  $("#sweep-files").replaceChildren();
  for (; view.isOpen; sweep = await json(`${path}?wait=1`)) {
    showPoints(sweep);
    view.reveal("#sweep");
    if (sweep.status === "done") break;
    showProgress({ ...sweep.progress, stage: "sweeping" }, () => json(`${path}/cancel`, "POST"));
  }
  if (!view.isOpen) return;
  const plot = () => draw($("#sweep img"), `${path}/plot?format=svg&quantity=${$("#quantity").value}`);
  $("#quantity").onchange = () => plot().catch(showTrouble);
  $("#sweep-files").replaceChildren(...["csv", "zip"].map((format) => button(format, () => download(`${path}?format=${format}`))));
  await Promise.all([plot(), listStored()]);
});

function showPoints({ progress, request, points }) {
  const met = points.filter(({ summary }) => summary?.meets_target).length;
  $("#sweep h2").textContent = `Sweep: ${met} of ${progress.total} points meet the target`;
  const rows = points.map(({ values, waveform_id: id, summary, status, error }) => [
    ...Object.values(values).map(plainly),
    ...(summary ? [link("waveform", id), targetMark(summary), short(summary.duration_us), short(summary.expected_hot_quanta, 2), ""] : ["", "", "", "", error?.detail ?? status]),
  ]);
  fillTable($("#sweep table"), [...Object.keys(request.axes), "ID", "Target", "µs", "Quanta", ""], rows);
}

const numeric = [...form.elements].filter((field) => field.name && !field.dataset.form && !("upload" in field.dataset) && field.name !== "more");
$("#sweepable").append(...[...numeric.map((field) => field.name), "filter.cutoffs_khz.0"].sort().map((name) => new Option(name)));
