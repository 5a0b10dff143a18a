// Reading and filling forms, and showing errors at their fields. Text never becomes markup.

import { Refusal } from "./api.js";

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Whatever is no number goes as text, for the service to explain.
const parsed = (text) => (/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(text) ? Number(text) : text);
const isObject = (value) => value !== null && typeof value === "object" && !Array.isArray(value);
const fields = (form) => [...form.elements].filter((field) => field.name && field.name !== "more" && !("upload" in field.dataset));

export function showRelevantFields(form) {
  for (const label of form.querySelectorAll("[data-when]")) {
    const [name, value] = label.dataset.when.split("=");
    label.hidden = !value.split("|").includes(form.elements[name].value);
  }
}

export function readRequest(form) {
  const request = otherFields(form.elements.more.value.trim());
  const ownFilter = "filter" in request; // the JSON wins, and two filters do not mix
  for (const field of fields(form)) {
    const text = field.value.trim();
    if (!text || field.closest("label").hidden || (ownFilter && field.name.startsWith("filter."))) continue;
    const path = field.name.split(".");
    const last = path.pop();
    const place = path.reduce((at, part) => (isObject(at[part]) ? at[part] : (at[part] = {})), request);
    if (last in place) continue;
    if (field.type === "checkbox") place[last] = field.checked;
    else if (field.tagName === "SELECT") place[last] = text;
    else place[last] = "list" in field.dataset ? text.split(/[\s;]+|,\s+/).map(parsed) : parsed(text);
  }
  return request;
}

function otherFields(text) {
  let message = "it must be a JSON object.";
  try {
    const found = JSON.parse(text || "{}");
    if (isObject(found)) return found;
  } catch (error) {
    message = error.message;
  }
  throw new Refusal({ detail: message, errors: [{ field: "more", message }] });
}

// Runs a form's action, with its button off meanwhile and each error beside its field.
export function onSubmit(form, action) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const button = form.querySelector("button");
    form.querySelectorAll(".error").forEach((each) => each.remove());
    form.querySelectorAll("[aria-invalid]").forEach((each) => each.removeAttribute("aria-invalid"));
    button.disabled = true;
    try {
      await action();
    } catch (error) {
      const errors = error.errors?.length ? error.errors : [{ field: "", message: error.message }];
      errors.forEach((each) => showError(form, button, each));
    } finally {
      button.disabled = false;
    }
  });
}

function showError(form, button, { field, message }) {
  const related = (a, b) => a === b || a.startsWith(`${b}.`);
  const input = [...form.elements].find(
    (each) => each.name && !each.closest("label").hidden && (related(field, each.name) || related(each.name, field)),
  );
  const text = input?.name === field || !field ? message : `${field}: ${message}`;
  const note = element("p", { className: "error", role: "alert" }, text[0].toUpperCase() + text.slice(1));
  if (input) {
    input.setAttribute("aria-invalid", "true");
    input.closest("details")?.setAttribute("open", "");
    input.closest("label").after(note);
  } else {
    button.after(note);
  }
  note.scrollIntoView({ block: "nearest" });
}
