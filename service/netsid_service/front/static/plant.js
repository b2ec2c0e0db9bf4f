// The table of channels, and the plant JSON that is written from it.
import { byId, count, element } from "./dom.js";

const ROLES = ["unused", "input", "output", "shared input"];
const USUAL_ROLES = new Map([["u{i}", "input"], ["y{i}", "output"]]);
const MOST_ROWS = 200;
const MOST_LISTED = 20; // more subsystems than this are written as a layout, where they form one
const LAST_NUMBER = /\d+(?=\D*$)/;

let written = "";

export function showChannels(listed) {
  const channels = [...new Map(listed.map((channel) => [channel.name, channel])).values()].map((channel) => {
    const family = channel.name.replace(LAST_NUMBER, "{i}");
    const number = channel.name.match(LAST_NUMBER)?.[0] ?? "1";
    const role = USUAL_ROLES.get(family) ?? "unused";
    return { ...channel, family, number, role, subsystem: `s${number}` };
  });
  const write = () => (byId("plant").value = written = format(plantOf(channels, byId("coupling").value)));
  const shown = channels.length > MOST_ROWS ? firstOfEachFamily(channels).slice(0, MOST_ROWS) : channels;
  byId("channels").replaceChildren(...shown.map((channel) => channelRow(channel, channels, write)));
  byId("channel-note").textContent =
    shown.length < channels.length ? `${shown.length} of ${count(channels.length, "channel")} are shown.` : "";
  byId("coupling").onchange = write;
  if (["", written].includes(byId("plant").value)) write(); // a plant that was pasted or edited outlives a new upload
}

function firstOfEachFamily(channels) {
  const seen = new Set();
  return channels.filter(({ family }) => !seen.has(family) && seen.add(family));
}

function channelRow(channel, channels, write) {
  const role = element("select", { ariaLabel: `Role of ${channel.name}` }, ...ROLES.map((name) => new Option(name)));
  const subsystem = element("input", { ariaLabel: `Subsystem of ${channel.name}`, value: channel.subsystem, size: 12 });
  channel.show = () => {
    role.value = channel.role;
    subsystem.disabled = !owned(channel);
  };
  role.onchange = () => {
    // The first choice in a family sets all of it; later ones are exceptions, except for hidden channels.
    const follows = (other) => other.family === channel.family && !(other.settled && other.show);
    for (const other of [channel, ...channels.filter(follows)]) {
      Object.assign(other, { role: role.value, settled: true }).show?.();
    }
    write();
  };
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
    number(channel.min),
    number(channel.max),
    element("td", { className: "number" }, channel.missing),
    element("td", {}, role),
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
