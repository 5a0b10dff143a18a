// Numbers and requests, as people read them.

export function short(value, digits = 3) {
  if (value == null) return "";
  const rounded = Number(value.toPrecision(digits));
  return rounded && Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

export const inUnit = (value, unit) => (unit ? `${short(value, 2)} ${unit}` : `${short(100 * value, 2)}%`);

export const isObject = (value) => value !== null && typeof value === "object" && !Array.isArray(value);

export function plainly(value) {
  const text = typeof value === "object" && value ? Object.values(value).map(plainly).join(" ") : String(value);
  return text.length > 48 ? `${text.slice(0, 47)}…` : text;
}

// From each dotted field to its value. A filter counts as one.
function flattened(value, path = "") {
  if (value === null) return [];
  if (!isObject(value) || path.endsWith("filter")) return [[path, value]];
  return Object.entries(value).flatMap(([name, each]) => flattened(each, path ? `${path}.${name}` : name));
}

// For each field in which some of the requests differ: its name, and its value in each.
export function differences(requests) {
  const fields = requests.map((request) => new Map(flattened(request)));
  const names = new Set(fields.flatMap((each) => [...each.keys()]));
  return [...names]
    .map((name) => [name, fields.map((each) => each.get(name))])
    .filter(([, values]) => new Set(values.map((value) => JSON.stringify(value))).size > 1);
}
