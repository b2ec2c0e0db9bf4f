// The form: upload files, show how they were read, and submit a job.
import { json, request, upload } from "./api.js";
import { byId, count, element, note, showProblem } from "./dom.js";
import { showChannels } from "./plant.js";

let datasets = [];

export function prepareForm(onSubmitted) {
  byId("files").onchange = readFiles;
  byId("reading-form").onsubmit = (event) => {
    event.preventDefault();
    readFiles();
  };
  byId("job-form").onsubmit = async (event) => {
    event.preventDefault();
    byId("submit").disabled = true;
    try {
      const [plant, options] = [parse("plant"), parse("options")];
      await request("v1/jobs", "POST", { dataset: datasets.map(({ id }) => id), plant, options });
      showProblem("job-problem");
      await onSubmitted();
      byId("jobs-card").scrollIntoView();
    } catch (problem) {
      showProblem("job-problem", problem);
    }
    byId("submit").disabled = false;
  };
  byId("reading").ontoggle = () => listReadingOptions().catch((problem) => showProblem("upload-problem", problem));
}

function parse(id) {
  try {
    return JSON.parse(byId(id).value.trim() || "{}");
  } catch (error) {
    throw new Error(`The ${id} box does not hold valid JSON. ${error.message}`);
  }
}

/** The fields come from the OpenAPI document, so that they are always those that the service takes. */
async function listReadingOptions() {
  if (byId("reading-fields").childElementCount) return;
  const { parameters } = (await json("openapi.json")).paths["/v1/datasets"].post;
  const fields = parameters
    .filter((parameter) => parameter.in === "query" && parameter.name !== "name")
    .map(({ name, description, schema }) => {
      const choices = (schema.anyOf?.[0] ?? schema).enum;
      const field = choices
        ? element("select", { name }, ...["", ...choices].map((choice) => new Option(choice)))
        : element("input", { name });
      return element("label", {}, element("code", {}, name), field, note(description));
    });
  byId("reading-fields").replaceChildren(...fields);
}

async function readFiles() {
  const files = [...byId("files").files];
  if (!files.length || byId("files").disabled) return;
  const options = Object.fromEntries([...new FormData(byId("reading-form"))].filter(([, value]) => value));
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
      datasets.push(await upload(file, options, tell));
      byId("datasets").append(describe(file.name, datasets.at(-1)));
    }
    showChannels(datasets.flatMap(({ channels }) => channels));
    byId("job-form").hidden = byId("reading").open = false;
  } catch (problem) {
    showProblem("upload-problem", new Error(`${files[datasets.length].name}: ${problem.message}`));
    if (problem.status === 422) listReadingOptions().then(() => markOptionsNamedIn(problem.message), () => {});
  }
  byId("files").disabled = false;
  byId("upload-status").textContent = "";
}

/** The service says which option settles a doubt about a file. */
function markOptionsNamedIn(message) {
  for (const field of byId("reading-fields").querySelectorAll("[name]")) {
    const named = new RegExp(`\\b${field.name}\\b`).test(message);
    field.parentElement.classList.toggle("named", named);
    byId("reading").open ||= named;
  }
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
