// The list of models: find one, name it, see what made it, and use its plant again.
import { action, download, modelLinks, reporting } from "./actions.js";
import { json } from "./api.js";
import { byId, count, date, element, note } from "./dom.js";
import { readLabels, writeLabels } from "./labels.js";
import { fillForm } from "./submit.js";

const PAGE = 10;
const PLACE = "model-problem";
let loads = 0;

/** Shows the newest models that pass the filter, or from `cursor` on adds older ones. */
async function load(cursor = null) {
  const turn = ++loads;
  const [name, label] = [byId("wanted-name").value.trim(), byId("wanted-label").value.trim()];
  const query = new URLSearchParams(Object.entries({ limit: PAGE, name, label, cursor }).filter(([, value]) => value));
  const { items, next } = await json(`v1/models?${query}`);
  if (turn !== loads) return; // a later one has taken over
  byId("models")[cursor ? "append" : "replaceChildren"](...items.map(modelRow));
  byId("model-table").hidden = !byId("models").rows.length;
  byId("no-models").hidden = byId("models").rows.length > 0;
  byId("models-card").hidden &&= !items.length;
  byId("more-models").hidden = !next;
  byId("more-models").onclick = reporting(PLACE, () => load(next));
}

export const refreshModels = reporting(PLACE, () => load());

byId("model-filter").onsubmit = (event) => {
  event.preventDefault();
  refreshModels();
};

function modelRow(model) {
  const route = `v1/models/${model.id}`;
  const about = element("td", { className: "wide" }, count(model.subsystems, "subsystem"));
  const labels = Object.entries(model.labels).map((pair) =>
    element("button", { className: "tag", title: "List those with this label", onclick: () => only(pair) }, pair.join("=")),
  );
  const title = element("td", {}, model.name ?? "unnamed", note(model.id), ...labels);
  const reuse = async () => {
    const { plant, options } = await json(`${route}/provenance`);
    fillForm(model, plant ?? (await json(`${route}/plant`)), options ?? {});
  };
  const links = [
    ...modelLinks(PLACE, model.id),
    download(PLACE, "Plant", `${route}/plant`, `${model.id}-plant.json`),
    action(PLACE, "Reuse", reuse),
    action(PLACE, "Rename", async () => title.replaceChildren(namingForm(model, (now) => row.replaceWith(modelRow(now))))),
  ];
  const origin = element("details", {}, element("summary", {}, "Made from"));
  const describe = reporting(PLACE, async () => origin.append(provenance(await json(`${route}/provenance`))));
  origin.addEventListener("toggle", describe, { once: true });
  about.append(origin);
  const made = element("td", { className: "whole" }, date(model.created_at));
  const row = element("tr", { id: model.id }, title, made, about, element("td", { className: "actions" }, ...links));
  return row;
}

function only(pair) {
  byId("wanted-label").value = pair.join("=");
  refreshModels();
}

function provenance({ datasets, simulation, options, parent, release }) {
  const facts = [
    ...datasets.map(({ id, name }) => (name ? `${name} (${id})` : id)),
    simulation && "a simulation",
    parent && `after ${parent}`,
    Object.keys(options ?? {}).length && `options ${JSON.stringify(options)}`,
    release ? `netsid ${release}` : "not recorded",
  ];
  return element("div", {}, ...facts.filter(Boolean).map(note));
}

function namingForm(model, onDone) {
  const written = writeLabels(model.labels);
  const name = element("input", { ariaLabel: "New name", placeholder: "name", value: model.name ?? "" });
  const labels = element("input", { ariaLabel: "New labels", placeholder: "site=north, rig=7", value: written });
  const cancel = element("button", { type: "button", className: "link", onclick: () => onDone(model) }, "Cancel");
  const send = reporting(PLACE, async () => {
    const changed = labels.value !== written && { labels: readLabels(labels.value) };
    onDone(await json(`v1/models/${model.id}`, "PATCH", { name: name.value.trim() || null, ...changed }));
  });
  const onsubmit = (event) => {
    event.preventDefault();
    send();
  };
  return element("form", { className: "row", onsubmit }, name, labels, element("button", {}, "Save"), cancel);
}
