// The monitors: a list, and for the chosen one its scores over time, its subsystems and its alarms.
import { json } from "./api.js";
import { byId, count, element, note, showProblem } from "./dom.js";
import { scoreChart } from "./scores.js";

const PAGE = 10;
const POLL = 3000; // ms

/** Seconds count from 1970 if they could be a date, as in the reader. */
function when(seconds, row) {
  if (seconds === null || seconds === undefined) return `row ${row.toLocaleString("en")}`;
  if (seconds < 1e8 || seconds >= 9e9) return `${seconds.toLocaleString("en")} s`;
  return new Date(1000 * seconds).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
}

/** Returns a function that shows the monitors now. */
export function watchMonitors() {
  let cursors = []; // of the pages that lead to the one shown
  let chosen = null;
  let subsystem = null;
  let shown = {}; // what each part was last drawn from, so that a click or the focus survives a poll
  let timer;
  let polls = 0;

  const changed = (part, value) => shown[part] !== (shown[part] = JSON.stringify(value));
  const choose = (id, name = null) => {
    [chosen, subsystem] = [id, name];
    return poll();
  };
  const turnTo = (path) => {
    cursors = path;
    return choose(null);
  };

  async function poll() {
    clearTimeout(timer);
    const turn = ++polls;
    let problem = null;
    try {
      const query = new URLSearchParams({ limit: PAGE, ...(cursors.length && { cursor: cursors.at(-1) }) });
      const page = await json(`v1/monitors?${query}`);
      if (turn !== polls) return; // a later poll has taken over
      const entry = page.items.find(({ id }) => id === chosen) ?? page.items[0];
      if (entry?.id !== chosen) [chosen, subsystem] = [entry?.id, null];
      byId("monitors-card").hidden = !entry && !cursors.length;
      byId("newer-monitors").hidden = !cursors.length;
      byId("older-monitors").hidden = !page.next;
      byId("older-monitors").onclick = () => turnTo([...cursors, page.next]);
      if (changed("list", [page.items, chosen])) {
        byId("monitors").replaceChildren(...page.items.map((item) => monitorRow(item, item.id === chosen, choose)));
      }
      byId("monitor").hidden = !entry;
      if (entry && shown.detail !== JSON.stringify([entry, subsystem])) {
        const only = subsystem === null ? "" : `?${new URLSearchParams({ subsystem })}`;
        const parts = await Promise.all(
          ["", `/scores${only}`, "/alarms?limit=20"].map((part) => json(`v1/monitors/${entry.id}${part}`)),
        );
        if (turn !== polls) return;
        changed("detail", [entry, subsystem]);
        showMonitor(...parts, subsystem, (name) => choose(entry.id, name === subsystem ? null : name));
      }
    } catch (error) {
      problem = error;
    }
    if (turn !== polls) return;
    showProblem("monitor-problem", problem);
    if (problem?.status !== 401 && !document.hidden) timer = setTimeout(poll, POLL);
  }

  byId("newer-monitors").onclick = () => turnTo(cursors.slice(0, -1));
  document.addEventListener("visibilitychange", () => document.hidden || poll());
  poll();
  return poll;
}

const tag = (style, text) => element("span", { className: `tag ${style}` }, text);
const cell = (className, ...children) => element("td", { className }, ...children);

function monitorRow(entry, isChosen, choose) {
  const button = element("button", { className: "link", onclick: () => choose(entry.id) }, entry.name ?? entry.id);
  const state = entry.active_alarms ? tag("failed", count(entry.active_alarms, "alarm")) : tag("succeeded", "no alarm");
  return element(
    "tr",
    { id: entry.id, ariaCurrent: String(isChosen) },
    cell("", button, note(entry.model)),
    cell("number", entry.rows.toLocaleString("en")),
    cell("whole", entry.updated_at ? when(Date.parse(entry.updated_at) / 1000) : "never"),
    cell("whole", entry.rows ? state : tag("", "no rows yet")),
  );
}

function showMonitor(monitor, scores, alarms, subsystem, onChoose) {
  byId("monitor-name").textContent = monitor.name ?? monitor.id;
  byId("monitor-scores").replaceChildren(scores.rows.length > 1 ? scoreChart(scores, monitor.threshold, when) : note("No scores yet."));
  const alarmed = new Set(monitor.alarms.map((alarm) => alarm.subsystem));
  const chips = monitor.subsystems.map(({ name, score }) => {
    const className = `tag ${alarmed.has(name) ? "failed" : score > monitor.threshold ? "warning" : ""}`;
    const properties = { className, ariaPressed: String(name === subsystem), onclick: () => onChoose(name) };
    return element("button", properties, `${name}\u2002${score.toFixed(1)}`);
  });
  byId("monitor-subsystems").replaceChildren(...chips);
  const listed = [...monitor.alarms, ...alarms.items.filter((alarm) => alarm.cleared !== null)];
  byId("alarms").replaceChildren(...listed.map(alarmRow));
  byId("alarm-table").hidden = !listed.length;
  byId("no-alarms").hidden = listed.length > 0;
}

function alarmRow(alarm) {
  return element(
    "tr",
    {},
    cell("", alarm.subsystem, note(alarm.kind)),
    cell("whole", when(alarm.onset_time, alarm.onset)),
    cell("whole", alarm.cleared === null ? tag("failed", "lasts") : when(alarm.cleared_time, alarm.cleared)),
    cell("wide", alarm.message),
  );
}
