// Uploading a trap, and looking at a chip before or after.

import { draw, json } from "./api.js";
import { $ } from "./dom.js";
import { onSubmit } from "./forms.js";
import { listTraps } from "./request.js";
import { clearView } from "./views.js";
import { short } from "./words.js";

onSubmit($("#upload"), async (pressed) => {
  const [report, upload] = [$("#upload output"), new FormData($("#upload"))];
  if (pressed.id === "draw") {
    upload.delete("name");
    return showChip("traps/picture?format=svg", "POST", upload);
  }
  report.textContent = "Reading and fitting…";
  const trap = await json("traps", "POST", upload).finally(() => (report.textContent = ""));
  const { reachable_beta_max_n_per_m3: beta, obstacle } = trap.capability;
  const reach = beta ? `, β up to ${short(beta)} N/m³` : "";
  report.textContent = [`${trap.name}: ${trap.electrodes.length} electrodes${reach}.`, obstacle, ...trap.warnings].join(" ");
  await Promise.all([showChip(`traps/${trap.id}/picture?format=svg`), listTraps(trap.name)]);
});

async function showChip(...call) {
  const view = clearView();
  await draw($("#chip img"), ...call);
  view.reveal("#chip");
}
