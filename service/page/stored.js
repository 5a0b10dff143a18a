// The lists of what is stored.

import { json } from "./api.js";
import { $, element, fillTable, link, showTrouble, targetMark } from "./dom.js";
import { onSubmit } from "./forms.js";
import { trapName } from "./request.js";
import { openView } from "./views.js";
import { differences, plainly, short } from "./words.js";

const PAGE = 15;
const IN_COLUMNS = ["protocol.hot_ion", "protocol.coolant_ion", "protocol.method", "dac.preset"];
const picked = new Set();
let entries = [];
let latest;

const when = (created) => new Date(created).toLocaleString([], { dateStyle: "short", timeStyle: "short", hourCycle: "h23" });

export async function listStored(offset = 0) {
  const filters = [...new FormData($("#filters"))].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value);
  const asking = (latest = json(`waveforms?${new URLSearchParams([...filters, ["asked", true], ["limit", PAGE], ["offset", offset]])}`));
  const page = await asking;
  if (asking !== latest) return;
  entries = [...entries.slice(0, offset), ...page.items];
  const differing = differences(entries.map(({ asked }) => ({ ...asked, trap: asked?.trap && trapName(asked.trap) })));
  const apart = differing.filter(([name]) => !IN_COLUMNS.includes(name));
  const rows = entries.map((entry, number) => [
    pickBox(entry.id),
    link("waveform", entry.id),
    targetMark(entry.summary),
    when(entry.created),
    [...new Set([entry.hot_ion, entry.coolant_ion])].join(", "),
    entry.method,
    entry.dac,
    short(entry.summary.duration_us),
    short(entry.summary.expected_hot_quanta, 2),
    element("span", { className: "chips" }, ...apart.flatMap(([name, values]) => chip(name, values[number])), ...labelsOf(entry)),
  ]);
  fillTable($("#stored"), ["", "ID", "Target", "Created", "Ions", "Method", "DAC", "µs", "Quanta", "Differing fields and labels"], rows);
  $("#count").textContent = `${entries.length} of ${page.total}`;
  $("#older").hidden = !page.next;
}

const chip = (name, value) =>
  value === undefined ? [] : [element("span", { title: name }, `${name.replace(/^(protocol|dac)\./, "")} ${name === "calibration" ? value.slice(0, 8) : plainly(value)}`)];

const labelsOf = ({ labels, note }) => [...labels, ...(note ? [plainly(note)] : [])].map((text) => element("mark", { title: note }, text));

function pickBox(id) {
  const onchange = ({ target }) => {
    picked[target.checked ? "add" : "delete"](id);
    $("#compare").disabled = picked.size !== 2;
  };
  return element("input", { type: "checkbox", checked: picked.has(id), ariaLabel: `Compare ${id.slice(0, 8)}`, onchange });
}

export async function listCalibrations() {
  const { items } = await json(`calibrations?limit=${PAGE}`);
  const rows = items.map((each) => [
    link("calibration", each.id),
    when(each.created),
    each.simulated ? "simulated" : "real",
    each.status,
    String(each.measurements),
    short(each.predicted_hot_quanta, 2),
    each.waveform_id && link("waveform", each.waveform_id),
  ]);
  fillTable($("#calibrations table"), ["ID", "Created", "Lab", "Status", "Measurements", "Quanta", "Waveform"], rows);
  $("#calibrations").hidden = !rows.length;
}

onSubmit($("#filters"), () => listStored());
$("#filters").onchange = () => $("#filters").requestSubmit();
$("#older").onclick = () => listStored(entries.length).catch(showTrouble);
$("#compare").onclick = () => {
  const ids = [...picked].join(",");
  picked.clear();
  $("#compare").disabled = true;
  Promise.all([openView("compare", ids), listStored()]).catch(showTrouble);
};
