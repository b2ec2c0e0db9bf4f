// The table of channels, and the plant JSON that is written from it.
import { byId, count, element } from "./dom.js";
import { showPlot, smallPlot } from "./signals.js";

const ROLES = ["unused", "input", "output", "shared input"];
const USUAL_ROLES = new Map([["u{i}", "input"], ["y{i}", "output"]]);
const MOST_ROWS = 200;
const MOST_LISTED = 20; // more subsystems than this are written as a layout, where they form one
const LAST_NUMBER = /\d+(?=\D*$)/;
const UNNAMED = /(^|[^\p{L}])c\{i\}$/u; // the reader numbers the columns of a file without a header

let channels = [];

/** What was marked stays, where the files are read again or others have the same channels. */
export function showChannels(datasets) {
  const before = new Map(channels.map(({ name, role, subsystem, settled }) => [name, { role, subsystem, settled }]));
  const listed = datasets.flatMap((dataset) => dataset.channels.map((channel) => ({ ...channel, dataset })));
  channels = [...new Map(listed.map((channel) => [channel.name, channel])).values()].map((channel) => {
    const family = channel.name.replace(LAST_NUMBER, "{i}");
    const number = channel.name.match(LAST_NUMBER)?.[0] ?? "1";
    const role = USUAL_ROLES.get(family) ?? "unused";
    return { ...channel, family, number, role, subsystem: `s${number}`, ...before.get(channel.name) };
  });
  findKin();
  const standsForItself = (channel) => channels.length <= MOST_ROWS || !channel.paired || channel === channel.kin[0];
  const shown = channels.filter(standsForItself).slice(0, MOST_ROWS);
  byId("channels").replaceChildren(...shown.map(channelRow));
  byId("channel-note").textContent =
    shown.length < channels.length ? `${shown.length} of ${count(channels.length, "channel")} are shown.` : "";
  byId("coupling").onchange = write;
  showPlot(shown[0]);
  write();
}

/** Numbers stand for subsystems only where two families have the same ones, as heater1 and temp1 do. */
function findKin() {
  const families = new Map(channels.map(({ family }) => [family, []]));
  for (const channel of channels) (channel.kin = families.get(channel.family)).push(channel);
  const telling = [...families.values()].filter(([{ family }]) => !UNNAMED.test(family));
  const numbers = telling.map((kin) => kin.map(({ number }) => number).sort().join());
  const uses = new Map();
  for (const own of numbers) uses.set(own, (uses.get(own) ?? 0) + 1);
  telling.forEach((kin, at) => kin.forEach((channel) => (channel.paired = uses.get(numbers[at]) > 1)));
}

/** A plant that was pasted, loaded or edited is the user's own, and only the button replaces it. */
function write() {
  if (byId("own-plant").hidden) byId("plant").value = format(plantOf(channels, byId("coupling").value));
}

export function setPlant(text) {
  byId("plant").value = text;
  byId("own-plant").hidden = !text;
}

byId("plant").oninput = () => (byId("own-plant").hidden = !byId("plant").value);
byId("rewrite").onclick = () => {
  setPlant("");
  write();
};

function channelRow(channel) {
  const role = element("select", { ariaLabel: `Role of ${channel.name}` }, ...ROLES.map((name) => new Option(name)));
  const subsystem = element("input", { ariaLabel: `Subsystem of ${channel.name}`, value: channel.subsystem, size: 12 });
  const spread = element("button", { type: "button", className: "link", hidden: true }, `Same for all ${channel.kin.length}`);
  channel.show = () => {
    role.value = channel.role;
    subsystem.disabled = !owned(channel);
  };
  const mark = (others) => {
    for (const other of [channel, ...others]) Object.assign(other, { role: role.value, settled: true }).show?.();
    for (const button of byId("channels").querySelectorAll("select + button")) button.hidden = true;
    spread.hidden = channel.kin.every((other) => other.role === channel.role);
    write();
  };
  // The first choice in a paired family sets all of it; later ones are exceptions, except for hidden channels.
  role.onchange = () => mark(channel.paired ? channel.kin.filter((other) => !(other.settled && other.show)) : []);
  spread.onclick = () => mark(channel.kin);
  subsystem.oninput = () => {
    channel.subsystem = subsystem.value.trim();
    write();
  };
  channel.show();
  const number = (value) => element("td", { className: "number" }, value === null ? "–" : Number(value.toPrecision(4)));
  return element(
    "tr",
    {},
    element("td", {}, channel.name, channel.unit && element("span", { className: "note" }, ` ${channel.unit}`)),
    element("td", { className: "plot" }, smallPlot(channel)),
    number(channel.min),
    number(channel.max),
    element("td", { className: "number" }, channel.missing),
    element("td", { className: "role" }, role, spread),
    element("td", {}, subsystem),
  );
}

const owned = ({ role }) => role === "input" || role === "output";
const named = (channels, role, field = "name") =>
  channels.filter((channel) => channel.role === role).map((channel) => channel[field]);

function plantOf(channels, coupling) {
  const members = new Map();
  for (const channel of channels.filter(owned)) {
    members.set(channel.subsystem, [...(members.get(channel.subsystem) ?? []), channel]);
  }
  if (!members.size) return null;
  const names = [...members.keys()].sort(new Intl.Collator("en", { numeric: true }).compare);
  const shared = named(channels, "shared input");
  const common = shared.length ? { shared_inputs: shared } : {};
  const patterns = (name) => ({
    inputs: named(members.get(name), "input", "family"),
    outputs: named(members.get(name), "output", "family"),
  });
  const regular = (name, at) =>
    members.get(name).every(({ number }) => number === `${at + 1}` && name === `s${number}`) &&
    JSON.stringify(patterns(name)) === JSON.stringify(patterns(names[0]));
  if (names.length > MOST_LISTED && ["chain", "ring"].includes(coupling) && names.every(regular)) {
    return { layout: { kind: coupling, shape: [names.length] }, ...patterns(names[0]), ...common };
  }
  const neighbors = {
    chain: (at) => [names[at - 1], names[at + 1]],
    ring: (at) => [names.at(at - 1), names[(at + 1) % names.length]],
    all: () => names,
    none: () => [],
  }[coupling];
  const subsystems = names.map((name, at) => ({
    name,
    inputs: named(members.get(name), "input"),
    outputs: named(members.get(name), "output"),
    neighbors: [...new Set(neighbors(at))].filter((other) => other && other !== name),
  }));
  return { subsystems, ...common };
}

/** JSON with one subsystem a line. */
export function format(plant) {
  if (!plant) return "";
  const line = (value) => JSON.stringify(value, null, 1).replace(/,\n */g, ", ").replace(/\n */g, "");
  const fields = Object.entries(plant).map(([field, value]) =>
    field === "subsystems" ? `"subsystems": [\n  ${value.map(line).join(",\n  ")}]` : `"${field}": ${line(value)}`,
  );
  return `{${fields.join(",\n ")}}`;
}
