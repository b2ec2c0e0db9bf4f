// Labels as one line of text: site=north, rig=7.
export const writeLabels = (labels) => Object.entries(labels).map((pair) => pair.join("=")).join(", ");

/** A comma begins a new label only before a key, so a value may hold commas. */
export function readLabels(text) {
  const entries = text.split(/,(?=\s*[^\s,=]+\s*=)/).filter((entry) => entry.trim());
  const pairs = entries.map((entry) => entry.match(/([^=]*)=?(.*)/s).slice(1).map((part) => part.trim()));
  return Object.fromEntries(pairs);
}
