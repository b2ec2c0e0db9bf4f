// The form: upload files, show how they were read, and submit a job.
import { parsePlant, request, upload } from "./api.js";
import { byId, count, element, note, showProblem } from "./dom.js";
import { readLabels, writeLabels } from "./labels.js";
import { format, setPlant, showChannels } from "./plant.js";
import { listReadingOptions, markOptionsNamedIn, offerFiles, optionsFor } from "./reading.js";

let datasets = [];

export function prepareForm(onSubmitted) {
  byId("files").onchange = () => {
    offerFiles([...byId("files").files]);
    readFiles();
  };
  byId("plant-file").onchange = () => {
    byId("plant-option").value = "";
    loadPlant();
  };
  byId("plant-option").onchange = loadPlant;
  byId("reading-form").onsubmit = (event) => {
    event.preventDefault();
    readFiles();
  };
  byId("job-form").onsubmit = async (event) => {
    event.preventDefault();
    byId("submit").disabled = true;
    try {
      const [plant, options] = [await parsePlant(byId("plant").value), parse("options")];
      if (byId("graph").value !== "given") options.graph = byId("graph").value;
      const naming = { name: byId("name").value.trim() || null, labels: readLabels(byId("labels").value) };
      await request("v1/jobs", "POST", { dataset: datasets.map(({ id }) => id), plant, options, ...naming });
      showProblem("job-problem");
      byId("reused").hidden = true;
      await onSubmitted();
      byId("jobs-card").scrollIntoView();
    } catch (problem) {
      showProblem("job-problem", problem);
      if (/a prefix of its own/.test(problem.message)) markOptionsNamedIn("prefix", datasets.length - 1).catch(() => {});
    }
    byId("submit").disabled = false;
  };
  byId("reading").ontoggle = () => listReadingOptions().catch((problem) => showProblem("upload-problem", problem));
}

/** With what made a model, so that only a newer log is missing. */
export function fillForm({ id, name, labels }, plant, { graph = "given", ...options }) {
  setPlant(format(plant));
  byId("graph").value = graph;
  byId("options").value = Object.keys(options).length ? JSON.stringify(options) : "";
  byId("name").value = name ?? "";
  byId("labels").value = writeLabels(labels);
  byId("reused").textContent = `The plant, options, name and labels of ${name ?? id} are filled in. Choose its log.`;
  byId("reused").hidden = false;
  byId("reused").scrollIntoView({ block: "center" });
}

/** A file may leave open its encoding or its sheet. The service says which, and a field for it appears. */
async function loadPlant() {
  const [file] = byId("plant-file").files;
  if (!file) return;
  const [name, value] = [byId("plant-doubt").querySelector("code"), byId("plant-option").value];
  try {
    setPlant(format(await parsePlant(file, value ? { [name.textContent]: value } : {})));
    byId("plant-doubt").hidden = !value;
    showProblem("job-problem");
  } catch (problem) {
    const asked = problem.message.match(/Set (encoding|sheet)\b/)?.[1];
    if (asked) name.textContent = asked;
    byId("plant-doubt").hidden = !asked && !value;
    showProblem("job-problem", new Error(`${file.name}: ${problem.message}`));
  }
}

function parse(id) {
  try {
    return JSON.parse(byId(id).value.trim() || "{}");
  } catch (error) {
    throw new Error(`The ${id} box does not hold valid JSON. ${error.message}`);
  }
}

async function readFiles() {
  const files = [...byId("files").files];
  if (!files.length || byId("files").disabled) return;
  datasets = [];
  byId("datasets").replaceChildren();
  byId("job-form").hidden = byId("files").disabled = true;
  showProblem("upload-problem");
  showProblem("job-problem");
  try {
    for (const file of files) {
      const tell = (share) => {
        const doing = share < 1 ? `${Math.floor(100 * share)} % sent` : "reading…";
        byId("upload-status").textContent = `${file.name}: ${doing}`;
      };
      tell(0);
      datasets.push(await upload(file, optionsFor(datasets.length), tell));
      byId("datasets").append(describe(file.name, datasets.at(-1)));
    }
    showChannels(datasets);
    byId("job-form").hidden = byId("reading").open = false;
  } catch (problem) {
    showProblem("upload-problem", new Error(`${files[datasets.length].name}: ${problem.message}`));
    if (problem.status === 422) markOptionsNamedIn(problem.message).catch(() => {});
  }
  byId("files").disabled = false;
  byId("upload-status").textContent = "";
}

function describe(name, dataset) {
  const every = dataset.sample_time ? `one every ${Number(dataset.sample_time.toPrecision(6))} s` : "no times";
  const facts = Object.entries(dataset.reading ?? {})
    .filter(([, value]) => value !== null && value.length !== 0)
    .map(([field, value]) => `${field.replaceAll("_", " ")}: ${/\w/.test(value) ? value : JSON.stringify(value)}`);
  const findings = dataset.findings.map(({ severity, message }) =>
    element("p", {}, element("span", { className: `tag ${severity}` }, severity), ` ${message}`),
  );
  const size = `: ${count(dataset.samples, "sample")} of ${count(dataset.channels.length, "channel")}, ${every}`;
  return element("div", { className: "dataset" }, element("b", {}, name), size, note(facts.join(" · ")), ...findings);
}
