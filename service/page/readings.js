// Typing, dropping and correcting the results of a calibration. Typed cells go to the service as a
// spreadsheet, so that they are read by the same rules as one.

import { Refusal, json } from "./api.js";
import { $, element, fillTable, showTrouble } from "./dom.js";
import { onSubmit } from "./forms.js";
import { showView } from "./views.js";

const TYPED = ["value", "rms"];
const PULSE = ["ion", "sideband", "duration_us", "shots"];
const SENT = ["experiment", "reading", "measured_at", ...PULSE, ...TYPED];
const isScan = (file) => /\.h(df)?5$/i.test(file.name);
// This takes the same spellings of an ID as the service does, such as Probe_03.
const namesAnExperiment = (file) => /(?<![a-z])(probe|hold|play)[-_ \u2010-\u2015]?\d/i.test(file.name);

const [handIn, correct] = [$("#hand-in"), $("#correct form")];
const rowsOf = new Map();
let path;
let shown;

// Whatever was typed for an experiment that is still open stays.
export async function showOpenReadings(ofCalibration, { experiments }) {
  const before = path === ofCalibration ? (rowsOf.get(handIn) ?? []) : [];
  if (path !== (path = ofCalibration)) {
    $("#correct").open = false;
    correct.elements.experiment.replaceChildren();
    fillReadings(correct, []);
  }
  if (shown === (shown = [path, ...experiments.map((each) => each.id)].join())) return;
  const rows = experiments.length ? await json(`${path}/sheet?format=json`) : [];
  const same = (row) => before.find((each) => each.experiment === row.experiment && each.reading === row.reading);
  fillReadings(handIn, rows.map((row) => same(row) ?? row));
}

function fillReadings(form, rows) {
  rowsOf.set(form, rows);
  const input = (row, name) =>
    element("input", {
      value: row[name] ?? "",
      ariaLabel: `${row.experiment} ${row.reading} ${name}`,
      oninput: (event) => (row[name] = event.target.value),
    });
  const pulse = rows.some((row) => row.ion) ? PULSE : [];
  const ofPulse = (row, name) => (row.ion && name !== "ion" ? input(row, name) : row[name]);
  const cells = rows.map((row, number) => [number + 2, row.experiment, row.reading, ...pulse.map((name) => ofPulse(row, name)), row.expected, ...TYPED.map((name) => input(row, name)), row.unit, row.note]);
  fillTable(form.querySelector("table"), ["Row", "Experiment", "Reading", ...["Ion", "Sideband", "µs", "Shots"].slice(0, pulse.length), "Expected", "Value", "rms", "Unit", "Note"], cells);
  form.querySelectorAll("tbody tr").forEach((line, n) => line.classList.toggle("first", rows[n].experiment !== rows[n - 1]?.experiment));
}

function typedSheet(form) {
  const line = (cells) => cells.map((cell) => `"${String(cell ?? "").replaceAll('"', '""')}"`).join("\t");
  const rows = (rowsOf.get(form) ?? []).map((row) => SENT.map((name) => row[name]));
  return new File([[SENT, ...rows].map(line).join("\n")], "The table");
}

// Every result that can be read is handed in, and the others are named afterwards. Scans go along
// with each table, whose cells may name them.
async function send(files, handOver) {
  const problems = [];
  const attempt = (name, promise) => promise.catch((error) => void problems.push(`${name}: ${error.message}`));
  let count = 0;
  const remarks = [];
  for (const file of files.filter((each) => !isScan(each))) {
    const body = new FormData();
    body.append("file", file);
    files.filter(isScan).forEach((scan) => body.append("scans", scan));
    body.append("utc_offset_minutes", -new Date().getTimezoneOffset());
    const found = await attempt(file.name, json("result-files", "POST", body));
    problems.push(...[...(found?.problems ?? []), ...(found?.warnings ?? [])].map((text) => `${file.name}: ${text}`));
    remarks.push(...(found?.remarks ?? []));
    for (const result of found?.results ?? []) {
      count += Boolean(await attempt(result.experiment, handOver(result)));
    }
  }
  $("#scans-read").replaceChildren(...remarks.map((text) => element("li", {}, text)));
  if (!count && !problems.length) problems.push(files.some(isScan) ? "type each scan's file name as the value of its reading." : "type a value, or choose a file.");
  if (count) showView().catch(showTrouble);
  if (problems.length) throw new Refusal({ errors: problems.map((message) => ({ field: "", message })) });
}

let dropped = null;

onSubmit(handIn, async () => {
  const files = dropped ?? [typedSheet(handIn), ...handIn.elements.results.files];
  if (!dropped) handIn.elements.results.value = "";
  dropped = null;
  await send(files, (result) => json(`${path}/results?wait=0`, "POST", { results: [result] }));
});

handIn.addEventListener("dragover", (event) => event.preventDefault());
handIn.addEventListener("drop", (event) => {
  event.preventDefault();
  // The table may be half typed, so it stays. Scans wait for it, since its cells name them.
  const files = [...event.dataTransfer.files];
  const waiting = [...handIn.elements.results.files];
  if (files.every(isScan)) {
    const both = new DataTransfer();
    [...waiting, ...files].forEach((file) => both.items.add(file));
    return void (handIn.elements.results.files = both.files);
  }
  dropped = [...files, ...waiting.filter(isScan)];
  handIn.requestSubmit();
});

async function showChosen() {
  const id = correct.elements.experiment.value;
  fillReadings(correct, id ? await json(`${path}/sheet?format=json&experiment=${encodeURIComponent(id)}`) : []);
}

async function listAnswered() {
  if (!$("#correct").open) return;
  correct.elements.experiment.replaceChildren();
  const { log } = await json(`${path}/export`);
  const answered = log.filter((line) => line.result || line.replaced.length);
  correct.elements.experiment.replaceChildren(...answered.map((line) => element("option", {}, line.experiment.id)));
  await showChosen();
}

$("#correct").addEventListener("toggle", () => listAnswered().catch(showTrouble));
correct.elements.experiment.addEventListener("change", () => showChosen().catch(showTrouble));

onSubmit(correct, async (pressed) => {
  const [id, chosen] = [correct.elements.experiment.value, [...correct.elements.results.files]];
  const file = chosen.find((each) => !isScan(each));
  correct.elements.results.value = "";
  if (!id) return;
  const hasTyped = !handIn.hidden && (rowsOf.get(handIn) ?? []).some((row) => row.value);
  if (hasTyped && !confirm("A change to an earlier round drops the open one, with the values that you have typed but not handed in. Go on?")) return;
  const route = `${path}/results/${encodeURIComponent(id)}?wait=0`;
  if (pressed.id !== "withdraw") {
    // A file that is named for another experiment keeps its name, so that it is refused.
    const named = file && (namesAnExperiment(file) ? file : new File([file], id));
    await send([named ?? typedSheet(correct), ...chosen.filter(isScan)], (result) => json(route, "PUT", result));
  } else if (confirm(`Withdraw the result of ${id}? The log keeps it.`)) {
    await json(route, "DELETE");
    showView().catch(showTrouble);
  }
  $("#correct").open = false;
});
