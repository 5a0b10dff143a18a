// One waveform: the expected result, its budget, its plots, and its downloads and links.

import { Refusal, download, draw, json, key, pathOf } from "./api.js";
import { $, button, element, link, showProgress, showTrouble, targetMark } from "./dom.js";
import { onSubmit } from "./forms.js";
import { fillRequest, form, formatsOf, readRequest } from "./request.js";
import { offerSimulation } from "./simulate.js";
import { listStored } from "./stored.js";
import { addView, clearView, openView } from "./views.js";
import { inUnit, short } from "./words.js";

const PLOTS = {
  voltages: "The DAC voltages and their limits",
  controls: "Alpha, beta and gamma",
  paths: "The ions' paths",
  energy: "The energy swap",
  stray_field: "The sensitivity to a stray field",
  layout: "The ions on the trap",
};

export async function finished(answer, view) {
  while (view.isOpen && (answer.status === "queued" || answer.status === "running")) {
    const path = `waveforms/${answer.id}`;
    showProgress(answer.progress, () => json(`${path}/cancel`, "POST"));
    answer = await json(`${path}?wait=0.4`);
  }
  if (view.isOpen) showProgress(null);
  if (answer.status === "failed") throw new Refusal(answer.error);
  return answer;
}

// Empty images, and what draws them: one at a time, so that the page never takes more than one worker.
export function plotsOf(pairs) {
  const images = pairs.map(([, kind]) => element("img", { alt: PLOTS[kind] ?? "The error budget" }));
  const drawAll = async (view) => {
    for (const [number, [id, kind]] of pairs.entries()) {
      if (view.isOpen) await draw(images[number], `waveforms/${id}/plot?kind=${kind}&format=svg`);
    }
  };
  return [images, drawAll];
}

addView("waveform", async (given, view) => {
  const waveform = await finished(await json(await pathOf("waveform", given)), view);
  if (!view.isOpen) return;
  const { id, request } = waveform;
  fillRequest(waveform.asked ?? request, request);
  showDownloads(id, formatsOf.get(request.dac.preset));
  offerSimulation(waveform);
  const [[budget, ...others], drawAll] = plotsOf(["budget", ...Object.keys(PLOTS)].map((kind) => [id, kind]));
  document.querySelectorAll("#result img").forEach((image) => URL.revokeObjectURL(image.src));
  $("#budget").replaceChildren(budget);
  $("#plots").replaceChildren(...others);
  // An older document's own summary lacks fields that its entry has.
  const { labels, note, summary } = await json(`waveforms/${id}/notes`);
  if (!view.isOpen) return;
  showVerdict({ ...waveform, summary });
  $("#notes").dataset.id = id;
  $("#notes").elements.labels.value = labels.join(", ");
  $("#notes").elements.note.value = note;
  view.reveal("#result");
  drawAll(view).catch(showTrouble);
});

function showVerdict({ summary, budget, request, calibration, provenance, samples, warnings }) {
  const { protocol } = request;
  const [expected, target] = [summary.expected_hot_quanta, `target of ${protocol.target_quanta}`];
  $("#verdict").replaceChildren(
    targetMark(summary, [`Meets the ${target}`, `Misses the ${target}`, `Was not shown to meet the ${target}`]),
    `: ${protocol.initial_quanta} quanta to ${short(expected, 2)} in ${short(summary.duration_us)} µs`,
  );
  const parts = Object.entries(summary.contributions ?? {}).filter(([, quanta]) => quanta > 0);
  parts.sort(([, a], [, b]) => b - a);
  const named = parts.map(([name, quanta]) => [`${name.replace("_", " ")} ${short(quanta, 2)}`, quanta]);
  $("#parts").textContent = named.length
    ? `That is the energy that you should measure${calibration ? "" : " if the lab is as described"}: ${named.map(([text]) => text).join(", ")}.`
    : "";
  $("#shares").replaceChildren(...named.map(([text, quanta]) => share(text, quanta / expected)));
  const standing = calibration?.confirmed ? "These codes were measured to cool in the calibration " : "It is for the lab of the calibration ";
  $("#setting").replaceChildren(
    `Simulated for ${protocol.hot_ion} and ${protocol.coolant_ion} on ${provenance.trap}, ${protocol.method} method, ` +
      `${request.dac.preset} DAC; the peak is ${short(summary.peak_v)} V. `,
    summary.transport_us ? describeCycle(summary, samples, request) : "",
    ...(calibration ? [standing, link("calibration", calibration.id), "."] : ["A real lab needs a calibration before this cools."]),
  );
  const [low, high] = budget.stray_field_v_per_m;
  const worst = budget.worst_gain;
  $("#tolerances").textContent =
    `For the target of ${protocol.target_quanta} quanta, it tolerates a stray field from ${low} to ${high} V/m, ` +
    `or a gain error of ${inUnit(worst.gain)} on ${worst.electrodes.join("+")}, the most sensitive channel.`;
  $("#warnings").replaceChildren(...warnings.map((text) => element("li", {}, text)));
}

function describeCycle(summary, samples, request) {
  const [hot, coolant] = samples.rest_positions_um.map((x, ion) => `${Math.round(x)} µm (${short(summary.rest_frequencies_mhz[ion])} MHz)`);
  return (
    `The hot ion comes from ${hot} and the coolant from ${coolant}. They swap at ${request.centre_um} µm and return, ` +
    `with ${short(summary.transport_us)} µs of transport each way. `
  );
}

function share(text, fraction) {
  const part = element("span", { title: text }, fraction > 0.15 ? text : "");
  part.style.flexGrow = fraction;
  return part;
}

function showDownloads(id, formats) {
  const path = (format) => `waveforms/${id}?format=${format}&log2_width=${$("#width").value}`;
  $("#downloads").replaceChildren(...formats.map((format) => button(format, () => download(path(format), `dxwave_${id}.json`))));
  $("#width-box").hidden = !formats.includes("fastino");
  const authorised = key.get() ? ' -H "Authorization: Bearer $DXWAVE_API_KEY"' : "";
  $("#copies").replaceChildren(
    ...copyRow("ID", id),
    ...copyRow("curl", `curl -fsS${authorised} '${new URL(`v1/waveforms/${id}`, location.href)}' -o waveform.json`),
    ...copyRow("Link", new URL(`?waveform=${id}`, location.href).href),
  );
}

function copyRow(name, text) {
  const code = element("code", {}, text);
  const copy = async () => {
    getSelection().selectAllChildren(code);
    // The clipboard API needs HTTPS or localhost, which a lab's network often lacks.
    if (navigator.clipboard) await navigator.clipboard.writeText(text);
    else document.execCommand("copy");
  };
  return [element("dt", {}, name), element("dd", {}, code), element("dd", {}, button("Copy", copy))];
}

onSubmit(form, async () => {
  const view = clearView(); // an old verdict must not pass for that of a refused request
  const waveform = await finished(await json("waveforms?wait=0.4", "POST", await readRequest()), view);
  if (view.isOpen) await Promise.all([openView("waveform", waveform.id), listStored()]);
});

onSubmit($("#notes"), async () => {
  const { labels, note } = $("#notes").elements;
  const each = labels.value.split(",").map((label) => label.trim()).filter(Boolean);
  await json(`waveforms/${$("#notes").dataset.id}/notes`, "PATCH", { labels: each, note: note.value });
  await listStored();
});
