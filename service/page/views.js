// One view at a time, named by the address: ?waveform=ID, ?sweep=ID and so on.

import { $, showProgress } from "./dom.js";

const views = new Map();
let latest;

// `show(id, view)` fills the view's section. `view.isOpen` ends when another view is opened.
export const addView = (name, show) => views.set(name, show);

export function clearView() {
  if (latest) latest.isOpen = false;
  document.querySelectorAll(".view, #trouble").forEach((each) => (each.hidden = true));
  showProgress(null);
  const view = { isOpen: true, reveal: (selector) => view.isOpen && ($(selector).hidden = false) };
  return (latest = view);
}

export async function showView() {
  const view = clearView();
  const [name, id] = [...new URLSearchParams(location.search)].find(([name, id]) => id && views.has(name)) ?? [];
  if (!name) return view.reveal("#welcome");
  try {
    await views.get(name)(id, view);
  } finally {
    if (view.isOpen) showProgress(null);
  }
}

export function openView(name, id) {
  history.pushState(null, "", `?${name}=${id}`);
  scrollTo(0, 0);
  return showView();
}
