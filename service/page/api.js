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
  const content = body === undefined || body instanceof FormData ? body : JSON.stringify(body);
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

export async function finished(answer, onStatus) {
  while (answer.status === "queued" || answer.status === "running") {
    onStatus(answer);
    answer = await json(`waveforms/${answer.id}?wait=0.4`);
  }
  if (answer.status === "failed") throw new Refusal(answer.error);
  return answer;
}
