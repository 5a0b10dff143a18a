// Playing the open waveform under errors. There is an input for each kind in its budget.

import { json } from "./api.js";
import { $, element, row } from "./dom.js";
import { onSubmit, readForm } from "./forms.js";
import { differences, plainly, short } from "./words.js";

const form = $("#simulate");

// An older document ranks no errors.
const AT_LEAST = [{ name: "stray_field_v_per_m", description: "the axial field", unit: "V/m" }];

export function offerSimulation({ id, budget, samples }) {
  const kinds = budget.errors?.length ? budget.errors : AT_LEAST;
  form.dataset.id = id;
  $("#errors").replaceChildren(...kinds.map((kind) => inputFor(kind, budget.worst_gain.electrodes[0] ?? samples.electrodes[0])));
  $("#runs tbody").replaceChildren();
  $("#runs").hidden = true;
}

function inputFor({ name, description, unit, interval, channels, forgiven: tolerated }, electrode) {
  const field = name.replace(/^transverse_field_(.)_v_per_m$/, "transverse_field_v_per_m.$1");
  const size = short(tolerated, 2);
  const placeholder = size && `such as ${channels ? `${electrode}=` : ""}${size}`;
  const input = element("input", { name: field, placeholder });
  input.dataset.form = "named";
  const how = [unit || "fraction", ...(interval || channels || !size ? [] : ["rms"])].join(", ");
  return element("label", {}, `${description[0].toUpperCase()}${description.slice(1)} (${how})`, input);
}

onSubmit(form, async () => {
  const [id, errors] = [form.dataset.id, readForm(form)];
  const played = await json(`waveforms/${id}/simulate`, "POST", errors);
  if (form.dataset.id !== id) return;
  const given = differences([errors, {}]).map(([name, [value]]) => `${name} ${plainly(value)}`);
  const figures = [played.expected_hot_quanta, played.hot_radial_quanta, played.coolant_quanta].map((each) => short(each, 2));
  const meets = played.meets_target_with_noise;
  const outcome = played.ions_lost ? "the ions are lost" : meets ? "meets the target" : "misses the target";
  $("#runs tbody").prepend(row([...figures, element("span", { className: meets ? "good" : "bad" }, outcome), given.join(", ") || "none"]));
  $("#runs").hidden = false;
});
