// One waveform: the verdict, its plots, and the ways to take it along.

import { json, key, send } from "./api.js";
import { element } from "./forms.js";

const $ = (selector) => document.querySelector(selector);
const PLOTS = {
  voltages: "The DAC voltages and their limits",
  controls: "Alpha, beta and gamma",
  paths: "The ions' paths",
  energy: "The energy swap",
  stray_field: "The result against a stray field",
  layout: "The trap's layout",
};

export const short = (value, digits = 3) => String(Number(value.toPrecision(digits)));

// An older document has only the motion's part.
export const expected = (summary) => summary.expected_hot_quanta ?? summary.hot_quanta;

export function showResult(waveform, formats, onError) {
  const { id, summary, budget, request } = waveform;
  const [low, high] = budget.stray_field_v_per_m;
  const worst = budget.worst_gain;
  $("#verdict").textContent =
    `${request.protocol.initial_quanta} quanta to ${short(expected(summary), 2)} in ${short(summary.duration_us)} µs`;
  const parts = Object.entries(summary.contributions ?? {}).filter(([, quanta]) => quanta > 0);
  parts.sort(([, a], [, b]) => b - a);
  const listed = parts.map(([name, quanta]) => `${name.replace("_", " ")} ${short(quanta, 2)}`).join(", ");
  $("#parts").textContent = listed && `That is what a thermometer would read if the lab is as described: ${listed}.`;
  $("#forgives").textContent =
    `Its budget for ${request.protocol.target_quanta} quanta is used up by a stray field of ${low} to ${high} V/m, ` +
    `or a gain error of ${short(100 * worst.gain, 2)}% on ${worst.electrodes.join("+")}, the touchiest channel. ` +
    `Simulated for ${request.protocol.hot_ion} and ${request.protocol.coolant_ion} on ${waveform.provenance.trap}, ` +
    `${request.protocol.method} method, ${request.dac.preset} DAC; the peak is ${short(summary.peak_v)} V.`;
  $("#warnings").replaceChildren(...waveform.warnings.map((text) => element("li", {}, text)));
  showPlots(id, onError);
  $("#downloads").replaceChildren(
    ...formats.map((format) => element("button", { onclick: () => download(id, format).catch(onError) }, format)),
  );
  $("#width-box").hidden = !formats.includes("fastino");
  const authorised = key.get() ? ' -H "Authorization: Bearer $DXWAVE_API_KEY"' : "";
  $("#copies").replaceChildren(
    ...copyRow("ID", id),
    ...copyRow("curl", `curl -fsS${authorised} '${new URL(`v1/waveforms/${id}`, location.href)}' -o waveform.json`),
    ...copyRow("Link", location.href),
  );
  $("#notes").dataset.id = id;
  json(`waveforms/${id}/notes`).then(({ labels, note }) => {
    $("#notes").elements.labels.value = labels.join(", ");
    $("#notes").elements.note.value = note;
  }, onError);
  $("#welcome").hidden = true;
  $("#result").hidden = false;
}

async function showPlots(id, onError) {
  $("#plots").querySelectorAll("img").forEach((image) => URL.revokeObjectURL(image.src));
  const images = Object.entries(PLOTS).map(([kind, alt]) => [kind, element("img", { alt })]);
  $("#plots").replaceChildren(...images.map(([, image]) => image));
  // One at a time, so that the page never takes more than one worker. An <img> cannot send the key.
  for (const [kind, image] of images) {
    if (!image.isConnected) return;
    try {
      image.src = URL.createObjectURL(await (await send(`waveforms/${id}/plot?kind=${kind}&format=svg`)).blob());
    } catch (error) {
      return onError(error);
    }
  }
}

async function download(id, format) {
  const response = await send(`waveforms/${id}?format=${format}&log2_width=${$("#width").value}`);
  const name = response.headers.get("Content-Disposition")?.match(/"(.*)"/)[1] ?? `dxwave_${id}.json`;
  const href = URL.createObjectURL(await response.blob());
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function copyRow(name, text) {
  const code = element("code", {}, text);
  const copy = () => {
    getSelection().selectAllChildren(code);
    // The clipboard API needs HTTPS or localhost, which a lab's network often lacks.
    if (navigator.clipboard) navigator.clipboard.writeText(text);
    else document.execCommand("copy");
  };
  return [element("dt", {}, name), element("dd", {}, code), element("dd", {}, element("button", { onclick: copy }, "Copy"))];
}
