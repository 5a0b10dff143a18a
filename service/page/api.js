// Calls to the service. Paths are relative, so the page also works behind a proxy's prefix.

export class Refusal extends Error {
  constructor(problem) {
    super(problem.detail);
    this.errors = problem.errors ?? [];
  }
}

export const key = {
  get: () => sessionStorage.getItem("dxwave-key"),
  set: (value) => sessionStorage.setItem("dxwave-key", value),
};

export async function send(path, method = "GET", body = undefined) {
  const headers = key.get() ? { Authorization: `Bearer ${key.get()}` } : {};
  const content = body === undefined || body instanceof FormData || body instanceof Blob ? body : JSON.stringify(body);
  const response = await fetch(`v1/${path}`, { method, headers, body: content }).catch(() => {
    throw new Refusal({ detail: "The service does not answer. Is it still running?" });
  });
  if (response.status === 401) document.querySelector("#key").hidden = false;
  if (!response.ok) {
    throw new Refusal(await response.json().catch(() => ({ detail: response.statusText })));
  }
  return response;
}

export const json = async (...args) => (await send(...args)).json();

// The path of the waveform or the calibration whose ID begins with the given text.
export async function pathOf(kind, given) {
  const start = encodeURIComponent(given.trim());
  const found = given.length < 32 ? (await json(`${kind}s?id=${start}&limit=4`)).items : [];
  if (found.length > 1) {
    const some = found.map((each) => each.id).join(", ");
    throw new Refusal({ detail: `Several ${kind}s begin with ${given}, such as ${some}. Give more of the ID.` });
  }
  return `${kind}s/${found[0]?.id ?? start}`;
}

// An <img> cannot send the key.
export async function draw(image, ...call) {
  const picture = await (await send(...call)).blob();
  URL.revokeObjectURL(image.src);
  image.src = URL.createObjectURL(picture);
  image.hidden = false;
}

export async function download(path, name) {
  const response = await send(path);
  const href = URL.createObjectURL(await response.blob());
  const given = response.headers.get("Content-Disposition")?.match(/"(.*)"/)[1];
  Object.assign(document.createElement("a"), { href, download: given ?? name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
