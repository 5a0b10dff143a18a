// Two waveforms side by side: ?compare=ID,ID.

import { Refusal, json, pathOf } from "./api.js";
import { $, fillTable, link, showTrouble, targetMark } from "./dom.js";
import { fillRequest } from "./request.js";
import { finished, plotsOf } from "./result.js";
import { addView } from "./views.js";
import { differences, inUnit, plainly, short } from "./words.js";

const FIGURES = {
  target: ({ summary }) => targetMark(summary),
  "expected quanta": ({ summary }) => short(summary.expected_hot_quanta, 2),
  "radial quanta": ({ summary }) => short(summary.hot_radial_quanta, 2),
  "duration (µs)": ({ summary }) => short(summary.duration_us),
  "axial frequency (MHz)": ({ summary }) => short(summary.axial_frequency_mhz),
  "peak (V)": ({ summary }) => short(summary.peak_v),
  warnings: ({ warnings }) => String(warnings.length),
};

addView("compare", async (given, view) => {
  const ids = given.split(",");
  if (ids.length !== 2) throw new Refusal({ detail: "A comparison takes two IDs, with a comma between." });
  const both = await Promise.all(ids.map(async (id) => finished(await json(await pathOf("waveform", id)), view)));
  if (!view.isOpen) return;
  for (const each of both) each.summary = (await json(`waveforms/${each.id}/notes`)).summary;
  if (!view.isOpen) return;
  const [links, requests] = [() => both.map(({ id }) => link("waveform", id)), both.map((each) => each.asked ?? each.request)];
  fillRequest(requests[0], both[0].request);
  const asked = differences(requests).map(([name, values]) => [name, ...values.map((value) => plainly(value ?? "default"))]);
  fillTable($("#compared-requests"), ["Request field", ...links()], asked);
  fillTable($("#compared-results"), ["Result", ...links()], Object.entries(FIGURES).map(([name, of]) => [name, ...both.map(of)]));
  const kinds = new Map(both.flatMap(({ budget }) => budget.errors ?? []).map((kind) => [kind.name, kind.description]));
  const tolerated = (name) => both.map(({ budget }) => budget.errors?.find((kind) => kind.name === name)).map((kind) => kind && inUnit(kind.forgiven, kind.unit));
  fillTable($("#compared-budgets"), ["Tolerated error in", ...links()], [...kinds].map(([name, description]) => [description, ...tolerated(name)]));
  const [images, drawAll] = plotsOf(["voltages", "energy", "stray_field"].flatMap((kind) => both.map(({ id }) => [id, kind])));
  $("#compared-plots").replaceChildren(...images);
  view.reveal("#comparison");
  drawAll(view).catch(showTrouble);
});
