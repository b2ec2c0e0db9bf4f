// The table of jobs. It polls one list: an event stream for each job would use up the browser's connections.
import { action, download, modelLinks, reporting } from "./actions.js";
import { json, request } from "./api.js";
import { byId, count, date, element, note, showProblem } from "./dom.js";

const PAGE = 15;
const PLACE = "action-problem";
const EXAMPLE = { simulation: { system: "heat", layout: { kind: "chain", shape: [20] } } };

const unfinished = (job) => job.state === "queued" || job.state === "running";

/** Calls `onAnswer` with each poll's problem or jobs. Returns a function that shows the newest jobs now. */
export function watchJobs(onAnswer) {
  let cursors = []; // of the pages that lead to the one shown
  let timer;
  let polls = 0;

  async function poll() {
    clearTimeout(timer);
    const turn = ++polls;
    const query = new URLSearchParams({ limit: PAGE, ...(cursors.length && { cursor: cursors.at(-1) }) });
    let page = null;
    let problem = null;
    try {
      page = await json(`v1/jobs?${query}`);
    } catch (error) {
      problem = error;
    }
    if (turn !== polls) return; // a later poll has taken over
    onAnswer(problem, page?.items);
    showProblem("list-problem", problem);
    if (page) {
      showJobs(page.items, poll);
      byId("newer").hidden = !cursors.length;
      byId("older").hidden = !page.next;
      byId("older").onclick = () => turnTo([...cursors, page.next]);
    }
    if (problem?.status !== 401 && !document.hidden) {
      timer = setTimeout(poll, page?.items.some(unfinished) ? 500 : 3000);
    }
  }

  function turnTo(path) {
    cursors = path;
    return poll();
  }

  byId("newer").onclick = () => turnTo(cursors.slice(0, -1));
  byId("example").onclick = reporting(PLACE, () => request("v1/jobs", "POST", EXAMPLE).then(poll));
  document.addEventListener("visibilitychange", () => document.hidden || poll());
  poll();
  return () => turnTo([]);
}

/** A row is rebuilt only when its state changes, so that a click or the focus survives a poll. */
function showJobs(jobs, refresh) {
  const body = byId("jobs");
  const before = [...body.rows];
  const rows = jobs.map((job) => {
    const row = before.find(({ id, className }) => id === job.id && className === job.state) ?? jobRow(job, refresh);
    if (unfinished(job)) {
      row.querySelector("progress").value = job.progress;
      row.querySelector(".wide .note").textContent = `${job.stage ?? "waiting"}, ${Math.floor(100 * job.progress)} %`;
    }
    return row;
  });
  if (rows.length !== before.length || rows.some((row, at) => row !== before[at])) body.replaceChildren(...rows);
  byId("job-table").hidden = !jobs.length;
  byId("no-jobs").hidden = jobs.length > 0;
}

function jobRow(job, refresh) {
  const outcome = element("td", { className: "wide" }, job.error?.message);
  const actions = element("td", { className: "actions" });
  if (unfinished(job)) {
    outcome.append(element("progress", { ariaLabel: "Progress" }), note(""));
    actions.append(action(PLACE, "Cancel", () => request(`v1/jobs/${job.id}/cancel`, "POST").then(refresh)));
  } else if (job.state === "succeeded") {
    // The figures are a courtesy: if they cannot be had, the Result button says why.
    json(`v1/jobs/${job.id}/result`).then((result) => outcome.append(summarize(result)), () => {});
    if (job.model) actions.append(...modelLinks(PLACE, job.model));
    if (job.dataset) actions.append(download(PLACE, "Table", `v1/datasets/${job.dataset}/data`, `${job.dataset}.csv`));
    actions.append(download(PLACE, "Result", `v1/jobs/${job.id}/result`, `${job.id}.json`));
  }
  return element(
    "tr",
    { id: job.id, className: job.state },
    element("td", {}, job.name ?? job.kind, note(job.id)),
    element("td", { className: "whole" }, date(job.created_at)),
    element("td", { className: "whole" }, element("span", { className: `tag ${job.state}` }, job.state)),
    outcome,
    actions,
  );
}

function summarize(result) {
  const parts = [];
  if (result.alarms) {
    const [first] = result.alarms;
    parts.push(first ? `${count(result.alarms.length, "alarm")}, first at ${first.subsystem}` : "No alarm");
  } else if (result.orders) {
    const spread = result.vaf[result.vaf.scored_by];
    parts.push(count(result.subsystems, "subsystem"));
    parts.push(spread ? `median ${result.vaf.scored_by} VAF ${spread.median.toFixed(2)}\u00a0%` : "no score");
  }
  const warned = result.findings?.some((finding) => finding.severity === "warning");
  return element("span", {}, `${parts.join(", ")} `, warned && element("span", { className: "tag warning" }, "warnings"));
}
