// The links that the rows of jobs and of models share.
import { key, request } from "./api.js";
import { element, save, showProblem } from "./dom.js";

/** Its problems are shown in the element with the id `place`. */
export function reporting(place, work) {
  return () => work().then(() => showProblem(place), (problem) => showProblem(place, problem));
}

export const action = (place, label, work) =>
  element("button", { className: "link", type: "button", onclick: reporting(place, work) }, label);

export const download = (place, label, path, name) =>
  action(place, label, async () => save(await (await request(path)).blob(), name));

export const modelLinks = (place, id) => [
  element("a", { href: key.get() ? `static/viewer.html#${id}` : `v1/models/${id}/report` }, "Report"),
  download(place, "Model", `v1/models/${id}/export?format=npz`, `${id}.npz`),
  download(place, "MATLAB", `v1/models/${id}/export?format=mat`, `${id}.mat`),
];
