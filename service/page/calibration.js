// Starting a calibration, and following it. The page itself drives a dry run from round to round.

import { download, draw, json, pathOf, send } from "./api.js";
import { $, button, element, fillTable, link, showProgress, showTrouble } from "./dom.js";
import { onSubmit, otherFields, parsed } from "./forms.js";
import { showOpenReadings } from "./readings.js";
import { fillRequest, form, readRequest } from "./request.js";
import { listCalibrations, listStored } from "./stored.js";
import { addView, openView } from "./views.js";
import { short } from "./words.js";

const POLL_MS = 1500;
const WEEK_MINUTES = 10000; // A lifetime has two digits, and is never more than a week.

onSubmit(
  $("#calibrate-form"),
  async (pressed) => {
    const [inputs, request] = [$("#calibrate-form").elements, await readRequest()];
    const names = ["max_measurements", "hottest_quanta", ...(pressed.id === "rehearse" ? ["simulated"] : [])];
    const valuesOf = (fields, prefix = "") => Object.fromEntries(fields.map((name) => [name, parsed(inputs[prefix + name].value.trim())]));
    const laser = valuesOf(["wavelength_nm", "angle_deg", "rabi_khz"], "laser.");
    const hasLaser = Object.values(laser).some((value) => value !== "");
    const body = { ...valuesOf(names), ...(hasLaser && { laser }), ...otherFields($("#calibrate-form"), "settings"), request };
    // The form always names a method, which would keep the calibration from changing it.
    if (inputs.method_is_free.checked && request.protocol.method === "exact") delete request.protocol.method;
    const { id } = await json("calibrations?wait=0", "POST", body);
    openView("calibration", id).catch(showTrouble);
  },
  { source: form, as: "request" },
);

addView("calibration", async (given, view) => {
  const path = await pathOf("calibration", given);
  const cancel = async () => confirm("Cancel this calibration? Its measurements stay.") && json(`${path}/cancel`, "POST");
  let [now, shown] = [await json(path), null];
  if (!view.isOpen) return;
  fillRequest(now.asked ?? now.settings.request, now.settings.request);
  $("#calibration img").hidden = true;
  $("#calibration-files").replaceChildren(
    button("Export it, with every measurement", () => download(`${path}/export`)),
    " ",
    button("Delete it", () => remove(path)),
  );
  while (view.isOpen) {
    const isOver = now.status === "done" || now.status === "failed";
    showProgress(isOver ? null : (now.progress ?? { stage: now.status, fraction: 0 }), cancel);
    showStanding(now, path);
    showOutlook(now);
    if (!now.simulated) await showOpenReadings(path, now);
    view.reveal("#calibration");
    if (now.status !== "computing" && shown !== (shown = `${now.status} ${now.measurements}`)) {
      const plot = now.report && now.measurements > 0 && draw($("#calibration img"), `${path}/plot?format=svg`);
      await Promise.all([plot, listCalibrations(), listStored()]);
    }
    if (isOver) break;
    if (now.status === "measuring" && now.simulated) await json(`${path}/rehearse?wait=0`, "POST");
    else if (now.status === "measuring") await new Promise((resume) => setTimeout(resume, POLL_MS));
    now = await json(`${path}?wait=1`);
  }
});

async function remove(path) {
  if (!confirm("Delete this calibration with all its measurements? Its waveforms stay.")) return;
  await send(path, "DELETE");
  location.assign(location.pathname);
}

function showStanding({ simulated, warnings, status, measurements, shots, predicted_hot_quanta: quanta, waveform_id: id, reason, experiments, report }, path) {
  const expectation = quanta == null ? "" : `, ${short(quanta, 2)} quanta expected`;
  $("#calibration h2").textContent = `${simulated ? "Dry run" : "Calibration"}: ${status} after ${measurements} measurements${shots ? ` and ${shots} shots` : ""}${expectation}`;
  const best = status === "done" ? "The waveform that was measured to meet the target is " : "The best waveform so far is ";
  $("#standing").replaceChildren(
    simulated ? "The lab is simulated, with typical errors that the calibration is not told. " : "",
    ...(id ? [best, link("waveform", id), "."] : []),
  );
  $("#reason").textContent = reason ?? "";
  $("#hand-in").hidden = simulated || status !== "measuring";
  $("#correct").hidden = simulated;
  $("#warnings-of-results").replaceChildren(...warnings.map((text) => element("li", {}, text)));
  $("#open").replaceChildren(
    `Results are needed for ${experiments.map((each) => each.id).join(", ")}. Your control software can answer, and this page follows. `,
    button("Download the experiments", () => download(path, "experiments.json")),
    " ",
    button("Download a spreadsheet", () => download(`${path}/sheet`)),
  );
  const found = (report?.findings ?? []).map((each) => [each.quantity.replace("corner", "cutoff"), each.electrode, short(each.described, 6), short(each.value, 6), short(each.rms, 2), each.unit]);
  fillTable($("#findings"), ["Quantity", "Line", "Described", "Found", "rms", "Unit"], found);
}

function showOutlook({ report, tolerated_quanta: quanta, lifetime_minutes: minutes }) {
  const span = minutes >= WEEK_MINUTES ? "at least a week" : minutes >= 1 ? `about ${minutes} minutes` : "less than a minute";
  const sentences = [
    ...(report?.remarks ?? []),
    quanta != null && `At the worst of the errors to be tolerated, ${short(quanta, 2)} quanta are expected.`,
    minutes != null && `As the lab drifts, the codes should meet the target for ${span}.`,
  ];
  $("#outlook").replaceChildren(...sentences.filter(Boolean).map((text) => element("li", {}, text.replaceAll("`", ""))));
}
