// The form of reading options, which holds those for all files or those for one.
import { json } from "./api.js";
import { byId, element, note } from "./dom.js";

const ALL = "all";
let chosen = new Map(); // from a file's place in the list, or ALL
let shown = ALL;

const fields = () => [...byId("reading-fields").querySelectorAll("[name]")];

function show(target) {
  chosen.set(shown, Object.fromEntries([...new FormData(byId("reading-form"))].filter(([, value]) => value)));
  byId("reading-file").value = shown = target;
  for (const field of fields()) field.value = chosen.get(target)?.[field.name] ?? "";
}

/** The options for all files outlive a new choice of files. */
export function offerFiles(files) {
  show(ALL);
  chosen = new Map([[ALL, chosen.get(ALL)]]);
  const own = files.map(({ name }, at) => new Option(name, at));
  byId("reading-file").replaceChildren(new Option("all files", ALL), ...own);
  byId("reading-file").onchange = (event) => show(event.target.value);
  byId("reading-target").hidden = files.length < 2;
}

export function optionsFor(at) {
  show(shown);
  return { ...chosen.get(ALL), ...chosen.get(`${at}`) };
}

/** The fields come from the OpenAPI document, so that they are always those that the service takes. */
export async function listReadingOptions() {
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

/** The service says which option settles a doubt. `at` is the file to set it for, if it is not for all. */
export async function markOptionsNamedIn(message, at = shown) {
  await listReadingOptions();
  show(`${at}`);
  for (const field of fields()) {
    const named = new RegExp(`\\b${field.name}\\b`).test(message);
    field.parentElement.classList.toggle("named", named);
    byId("reading").open ||= named;
  }
}
