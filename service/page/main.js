import { Refusal, finished, json, key } from "./api.js";
import { element, onSubmit, readRequest, showRelevantFields } from "./forms.js";
import { expected, short, showResult } from "./result.js";

const $ = (selector) => document.querySelector(selector);
const form = $("#request");
const formats = new Map();

function showTrouble(error) {
  $("#trouble").textContent = error.message;
  $("#trouble").hidden = false;
}

async function follow(answer) {
  $("#trouble").hidden = true;
  try {
    return await finished(answer, ({ id, progress }) => {
      $("#progress").hidden = false;
      $("#progress progress").value = progress.fraction;
      $("#progress output").textContent = progress.stage;
      $("#cancel").onclick = () => json(`waveforms/${id}/cancel`, "POST").catch(showTrouble);
    });
  } finally {
    $("#progress").hidden = true;
  }
}

const show = (waveform) => showResult(waveform, formats.get(waveform.request.dac.preset), showTrouble);

async function showLinked() {
  const id = new URLSearchParams(location.search).get("waveform");
  $("#result").hidden = true;
  if (id) show(await follow(await json(`waveforms/${encodeURIComponent(id)}`)));
}

async function listStored(offset = 0) {
  const page = await json(`waveforms?limit=15&offset=${offset}`);
  const rows = page.items.map((entry) =>
    element(
      "tr",
      {},
      ...[
        element("a", { href: `?waveform=${entry.id}` }, entry.id.slice(0, 8)),
        new Date(entry.created).toLocaleString([], { dateStyle: "short", timeStyle: "short" }),
        `${entry.hot_ion}, ${entry.coolant_ion}`,
        entry.method,
        entry.dac,
        short(entry.summary.duration_us),
        short(expected(entry.summary), 2),
        element("span", { title: entry.note }, entry.labels.join(", ")),
      ].map((cell) => element("td", {}, cell)),
    ),
  );
  $("#stored")[offset ? "append" : "replaceChildren"](...rows);
  $("#more").hidden = !page.next;
  $("#more").onclick = () => listStored(offset + rows.length).catch(showTrouble);
}

async function listTraps(chosen = "hoa2") {
  const names = new Set((await json("traps")).items.map((trap) => trap.name));
  form.elements.trap.replaceChildren(...[...names].map((name) => new Option(name, name, false, name === chosen)));
}

async function load() {
  $("#trouble").hidden = true;
  const dacs = (await json("dacs")).items;
  dacs.forEach((dac) => formats.set(dac.preset, dac.formats));
  form.elements["dac.preset"].replaceChildren(...dacs.map(({ preset }) => new Option(preset, preset, false, preset === "fastino")));
  await Promise.all([listTraps(), listStored(), showLinked()]);
}

async function measuredFilter() {
  const { file, column } = form.elements;
  if (!file.files.length) throw new Refusal({ errors: [{ field: "file", message: "choose the trace's file." }] });
  const upload = new FormData();
  upload.set("file", file.files[0]);
  if (column.value.trim()) upload.set("column", column.value.trim());
  return (await json("step-responses", "POST", upload)).filter;
}

onSubmit(form, async () => {
  $("#result").hidden = true; // an old verdict must not pass for that of a refused request
  const request = readRequest(form);
  if (request.filter?.type === "step_response" && !request.filter.response) request.filter = await measuredFilter();
  const waveform = await follow(await json("waveforms?wait=0.4", "POST", request));
  history.pushState(null, "", `?waveform=${waveform.id}`);
  show(waveform);
  await listStored();
});

onSubmit($("#notes"), async () => {
  const { labels, note } = $("#notes").elements;
  const listed = labels.value.split(",").map((label) => label.trim()).filter(Boolean);
  await json(`waveforms/${$("#notes").dataset.id}/notes`, "PATCH", { labels: listed, note: note.value });
  await listStored();
});

onSubmit($("#upload"), async () => {
  const report = $("#upload output");
  report.textContent = "Reading and fitting…";
  const trap = await json("traps", "POST", new FormData($("#upload"))).finally(() => (report.textContent = ""));
  const { reachable_beta_max_n_per_m3: beta, obstacle } = trap.capability;
  const reach = beta ? `, β up to ${short(beta)} N/m³` : "";
  report.textContent = [`${trap.name}: ${trap.electrodes.length} electrodes${reach}.`, obstacle, ...trap.warnings].join(" ");
  await listTraps(trap.name);
});

onSubmit($("#key"), async () => {
  key.set($("#key").elements.key.value);
  await load();
  $("#key").hidden = true;
});

form.elements["dac.preset"].addEventListener("change", () => (form.elements["dac.period_ns"].value = ""));
form.addEventListener("change", () => showRelevantFields(form));
addEventListener("popstate", () => showLinked().catch(showTrouble));
showRelevantFields(form);
load().catch(showTrouble);
