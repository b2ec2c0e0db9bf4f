// The front page's entry point: asks for a key where one is needed, and keeps the lists fresh.
import { key } from "./api.js";
import { byId, showProblem } from "./dom.js";
import { watchJobs } from "./jobs.js";
import { refreshModels } from "./models.js";
import { watchMonitors } from "./monitors.js";
import { prepareForm } from "./submit.js";

const refreshMonitors = watchMonitors();
let made = null; // the models of the jobs on show; when they change, so has the list of models
const refreshJobs = watchJobs((problem, jobs) => {
  if (jobs && made !== (made = jobs.flatMap(({ model }) => model ?? []).join())) refreshModels();
  const locked = problem?.status === 401;
  byId("key-form").hidden = !locked;
  byId("forget-key").hidden = locked || !key.get();
  document.querySelector("main").hidden = locked;
  showProblem("key-problem", locked && key.get() ? problem : null);
});

byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  key.set(byId("key").value.trim());
  byId("key").value = "";
  refreshJobs();
  refreshMonitors();
};

byId("forget-key").onclick = () => {
  key.forget();
  location.reload();
};

prepareForm(refreshJobs);
