// The form of a waveform request, which sweeps and calibrations start from too.

import { Refusal, json, pathOf } from "./api.js";
import { $ } from "./dom.js";
import { fillForm, otherFields, readForm, setOtherFields, showRelevantFields, valueAt } from "./forms.js";
import { short } from "./words.js";

export const form = $("#request");
export const formatsOf = new Map(); // by DAC preset
const nameOf = new Map(); // by a trap's ID, for those that their name still means

export async function listDacs() {
  const dacs = (await json("dacs")).items;
  dacs.forEach((dac) => formatsOf.set(dac.preset, dac.formats));
  form.elements["dac.preset"].replaceChildren(...dacs.map(({ preset }) => new Option(preset, preset, false, preset === "fastino")));
  $("#filters").elements.dac.replaceChildren(new Option("any", ""), ...dacs.map(({ preset }) => new Option(preset)));
}

export async function listTraps(chosen = "hoa2") {
  const newest = new Map((await json("traps")).items.reverse().map((trap) => [trap.name, trap.id]));
  nameOf.clear();
  newest.forEach((id, name) => nameOf.set(id, name));
  form.elements.trap.replaceChildren(...[...newest.keys()].sort().map((name) => new Option(name, name, false, name === chosen)));
}

export const trapName = (id) => nameOf.get(id) ?? id;

export async function readRequest() {
  const request = readForm(form);
  const inVacuum = request.filter?.vacuum_khz;
  if (inVacuum) delete request.filter.vacuum_khz;
  if (request.filter?.type === "step_response" && !request.filter.response) request.filter = await measuredFilter();
  if (inVacuum) request.filter = { type: "series", filters: [request.filter, { type: "rc", cutoffs_khz: inVacuum, in_vacuum: true }] };
  if (typeof request.calibration === "string") request.calibration = (await pathOf("calibration", request.calibration)).split("/")[1];
  return request;
}

// `settled` is the same request with the service's choices, which show in the inputs left empty.
export function fillRequest(request, settled = {}) {
  const trap = trapName(request.trap ?? "hoa2");
  if (![...form.elements.trap.options].some((each) => each.value === trap)) form.elements.trap.add(new Option(trap));
  // A measured trace has no input but the one for its file.
  const traced = request.filter?.type === "step_response";
  const dac = { period_ns: settled.dac?.period_ns, ...request.dac };
  fillForm(form, { ...request, trap, dac, filter: traced ? null : asInputs(request.filter ?? null) });
  if (traced) setOtherFields(form, { ...otherFields(form), filter: request.filter });
  if ("filter" in otherFields(form)) form.elements["filter.type"].value = "other";
  for (const field of form.querySelectorAll("[placeholder^=chosen]")) {
    const value = valueAt(settled, field.name);
    field.placeholder = value == null ? "chosen" : `chosen: ${short(value, 4)}`;
  }
}

// The form has inputs for one kind of series: one of its own filters, and then RC poles in the vacuum.
function asInputs(filter) {
  const [first, second, ...others] = filter?.filters ?? [];
  const fits = ["rc", "rc_ladder", "butterworth"].includes(first?.type) && second?.type === "rc" && second.in_vacuum;
  return fits && !others.length && !filter.in_vacuum ? { ...first, vacuum_khz: second.cutoffs_khz } : filter;
}

async function measuredFilter() {
  const { file, column } = form.elements;
  if (!file.files.length) throw new Refusal({ errors: [{ field: "file", message: "choose the trace's file." }] });
  const upload = new FormData();
  upload.set("file", file.files[0]);
  if (column.value.trim()) upload.set("column", column.value.trim());
  const { filter, reading, warnings } = await json("step-responses", "POST", upload);
  $("#trace-reading").textContent = [reading, ...warnings].join(" ");
  return filter;
}

form.elements["dac.preset"].addEventListener("change", () => {
  for (const name of ["period_ns", "bits", "limit_v"]) form.elements[`dac.${name}`].value = "";
});
form.elements["filter.type"].addEventListener("change", ({ target }) => {
  if (target.value === "other" || !form.elements.more.value.includes('"filter"')) return;
  const { filter, ...others } = otherFields(form);
  setOtherFields(form, others);
});
form.addEventListener("change", () => showRelevantFields(form));
showRelevantFields(form);
