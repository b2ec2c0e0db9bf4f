// A link cannot carry the key in a header, so this page fetches the report that its fragment names.
import { request } from "./api.js";
import { byId, save, showProblem } from "./dom.js";

const model = encodeURIComponent(location.hash.slice(1));
try {
  const report = await (await request(`v1/models/${model}/report`)).blob();
  byId("report").srcdoc = await report.text();
  byId("save").hidden = false;
  byId("save").onclick = () => save(report, `${model}.html`);
} catch (problem) {
  showProblem("problem", problem.status === 401 ? new Error("Enter your API key under Jobs first.") : problem);
}
