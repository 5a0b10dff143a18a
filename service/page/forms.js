// Reading and filling forms, and showing errors at their fields. An input's name is its dotted
// field, and `more` holds as JSON whatever has no input.

import { Refusal } from "./api.js";
import { element } from "./dom.js";
import { isObject } from "./words.js";

// Whatever is no number goes as text, for the service to explain.
export const parsed = (text) => (/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(text) ? Number(text) : text);
export const listed = (text) => text.trim().split(/[\s;]+|,\s+/).map(parsed);

// By an input's data-form: from its text to a value, and back.
const FORMS = {
  plain: [parsed, String],
  text: [String, String],
  list: [listed, (values) => values.join(" ")],
  stages: [
    (text) => text.split(";").filter((stage) => stage.trim()).map(listed).map(asStage),
    (stages) => stages.map((stage) => `${stage.resistance_ohm} ${stage.capacitance_nf}`).join("; "),
  ],
  named: [(text) => (text.includes("=") ? Object.fromEntries(text.split(/[\s;]+|,\s+/).map(asPair)) : parsed(text))],
};
const asStage = ([ohm, ...nf]) => ({ resistance_ohm: ohm, capacitance_nf: nf.length > 1 ? nf : nf[0] });
const asPair = (text) => [text.slice(0, text.lastIndexOf("=")), parsed(text.slice(text.lastIndexOf("=") + 1))];

const formOf = (field) => FORMS[field.dataset.form ?? (field.tagName === "SELECT" ? "text" : "plain")];
const fields = (form) => [...form.elements].filter((field) => field.name && field.name !== "more" && !("upload" in field.dataset));
const isHidden = (field) => field.closest("label").hidden;
export const valueAt = (object, name) => name.split(".").reduce((at, part) => at?.[part], object);

export function showRelevantFields(form) {
  for (const label of form.querySelectorAll("[data-when]")) {
    const [name, value] = label.dataset.when.split("=");
    label.hidden = !value.split("|").includes(form.elements[name].value);
  }
}

export function readForm(form) {
  const content = otherFields(form);
  const ownFilter = "filter" in content; // the JSON wins, and two filters do not mix
  for (const field of fields(form)) {
    const text = field.value.trim();
    if (!text || isHidden(field) || (ownFilter && field.name.startsWith("filter."))) continue;
    const path = field.name.split(".");
    const last = path.pop();
    const place = path.reduce((at, part) => (isObject(at[part]) ? at[part] : (at[part] = {})), content);
    if (!(last in place)) place[last] = field.type === "checkbox" ? field.checked : formOf(field)[0](text);
  }
  return content;
}

// Afterwards `readForm` gives `content` again, but for defaults.
export function fillForm(form, content) {
  const rest = structuredClone(content);
  const choices = fields(form).filter((field) => field.tagName === "SELECT");
  for (const field of [...choices, ...fields(form).filter((field) => !choices.includes(field))]) {
    const value = valueAt(rest, field.name);
    const fits = value != null && !isHidden(field) && (!field.options || [...field.options].some((each) => each.value === value));
    if (field.type === "checkbox") field.checked = value === true;
    else field.value = fits ? formOf(field)[1](value) : (field.dataset.default ?? "");
    if (fits) {
      const path = field.name.split(".");
      const last = path.pop();
      delete path.reduce((at, part) => at[part], rest)[last];
    }
    if (field.options) showRelevantFields(form);
  }
  setOtherFields(form, pruned(rest) ?? {});
  clearErrors(form);
}

function pruned(value) {
  if (value === null || (Array.isArray(value) && !value.length)) return undefined;
  if (!isObject(value)) return value;
  const kept = Object.entries(value).map(([name, each]) => [name, pruned(each)]).filter(([, each]) => each !== undefined);
  return kept.length ? Object.fromEntries(kept) : undefined;
}

export function setOtherFields(form, content) {
  form.elements.more.value = Object.keys(content).length ? JSON.stringify(content) : "";
  form.elements.more.closest("details").open = Boolean(form.elements.more.value);
}

export function otherFields(form, name = "more") {
  let message = "it must be a JSON object.";
  try {
    const found = JSON.parse(form.elements[name].value.trim() || "{}");
    if (isObject(found)) return found;
  } catch (error) {
    message = error.message;
  }
  throw new Refusal({ detail: message, errors: [{ field: name, message }] });
}

function clearErrors(form) {
  form.querySelectorAll(".error").forEach((each) => each.remove());
  form.querySelectorAll("[aria-invalid]").forEach((each) => each.removeAttribute("aria-invalid"));
}

// Runs a form's action, with its button off meanwhile and each error beside its field. `source` is
// the form whose content the action sends along, under the name `as`.
export function onSubmit(form, action, { source = form, as = "" } = {}) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const button = event.submitter ?? form.querySelector("button");
    [form, source].forEach(clearErrors);
    button.disabled = true;
    try {
      await action(button);
    } catch (error) {
      for (const { field, message } of error.errors?.length ? error.errors : [{ field: "", message: error.message }]) {
        showError([form, source], button, field.replace(new RegExp(`^${as}\\.`), ""), message);
      }
    } finally {
      button.disabled = false;
    }
  });
}

function showError(forms, button, field, message) {
  const related = (a, b) => a === b || a.startsWith(`${b}.`);
  const input = forms.flatMap((form) => [...form.elements]).find(
    (each) => each.name && !isHidden(each) && (related(field, each.name) || related(each.name, field)),
  );
  const text = input?.name === field || !field ? message : `${field}: ${message}`;
  // An ID or a file's name keeps its case.
  const note = element("p", { className: "error", role: "alert" }, /^[a-z]*[-.]\w/.test(text) ? text : text[0].toUpperCase() + text.slice(1));
  if (input) {
    input.setAttribute("aria-invalid", "true");
    input.closest("details")?.setAttribute("open", "");
    input.closest("label").after(note);
  } else {
    button.after(note);
  }
  note.scrollIntoView({ block: "nearest" });
}
