import { key } from "./api.js";
import "./calibration.js";
import "./compare.js";
import { $, showTrouble } from "./dom.js";
import { onSubmit } from "./forms.js";
import { listDacs, listTraps } from "./request.js";
import "./result.js";
import { listCalibrations, listStored } from "./stored.js";
import "./sweep.js";
import "./traps.js";
import { showView } from "./views.js";

async function load() {
  await Promise.all([listDacs(), listTraps()]);
  showView().catch(showTrouble);
  await Promise.all([listStored(), listCalibrations()]);
}

onSubmit($("#key"), async () => {
  key.set($("#key").elements.key.value);
  await load();
  $("#key").hidden = true;
});

addEventListener("popstate", () => showView().catch(showTrouble));
load().catch(showTrouble);
