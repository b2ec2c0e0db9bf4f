// Plots of an upload's channels: a small one in each row of the table, and a large one of the chosen channel.
import { json } from "./api.js";
import { byId, element, shape, showProblem } from "./dom.js";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [1060, 170, 64, 8, 22];
const SMALL = [240, 26];
let chosen = null;

const outline = ({ dataset, name }, points) =>
  json(`v1/datasets/${dataset.id}/outline?${new URLSearchParams({ channel: name, points })}`);

/** From the lowest to the highest value of each point, so that no peak is lost. Gaps stay open. */
function trace({ low, high }, { min, max }, left, top, width, height) {
  const x = (at) => (left + (width * at) / Math.max(low.length - 1, 1)).toFixed(1);
  const y = (value) => (top + height * (max > min ? (max - value) / (max - min) : 0.5)).toFixed(1);
  const moves = low.map((value, at) =>
    value === null ? "" : `${(low[at - 1] ?? null) === null ? "M" : "L"}${x(at)} ${y(value)}V${y(high[at])}`,
  );
  return shape("path", { d: moves.join(""), class: "signal" });
}

/** As the reading options take it. Seconds count from 1970 if they could be a date, as in the reader. */
function timeOf({ start, sample_time: step }, row) {
  if (!step) return `row ${row}`;
  const seconds = (start ?? 0) + row * step;
  if (seconds < 1e8 || seconds >= 9e9) return `${Number(seconds.toPrecision(10))} s`;
  return new Date(Math.round(1000 * seconds)).toISOString().replace(".000", "");
}

// A file may have hundreds of channels, so each is fetched when its row comes into view.
const watcher = new IntersectionObserver((entries) => {
  for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
    watcher.unobserve(target);
    target.draw().catch((problem) => showProblem("signal-problem", problem));
  }
});

export function smallPlot(channel) {
  const [width, height] = SMALL;
  const plot = shape("svg", { width, height });
  const button = element("button", { type: "button", className: "link", ariaLabel: `Plot ${channel.name}` }, plot);
  button.onclick = () => showPlot(channel);
  button.draw = async () => plot.append(trace(await outline(channel, width), channel, 1, 2, width - 2, height - 4));
  watcher.observe(button);
  return button;
}

export async function showPlot(channel) {
  const { dataset, name, unit, min, max } = (chosen = channel);
  const [width, bottom] = [WIDTH - LEFT - 2, HEIGHT - BOTTOM];
  let points;
  try {
    points = await outline(channel, width);
  } catch (problem) {
    return showProblem("signal-problem", problem);
  }
  if (channel !== chosen) return; // a later choice has taken over
  const label = (x, y, anchor, text) => shape("text", { x, y, "text-anchor": anchor }, text);
  const level = (y, value) => [
    shape("line", { x1: LEFT, x2: WIDTH, y1: y, y2: y, class: "axis" }),
    label(LEFT - 5, y + 4, "end", value === null ? "" : Number(value.toPrecision(4))),
  ];
  const chart = shape(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${name} over time`, class: "chart" },
    ...level(TOP, max),
    ...level(bottom, min),
    trace(points, channel, LEFT, TOP, width, bottom - TOP),
    label(LEFT, HEIGHT - 4, "start", timeOf(dataset, 0)),
    label(WIDTH, HEIGHT - 4, "end", timeOf(dataset, dataset.samples - 1)),
  );
  const pointed = element("span", { className: "note" });
  chart.onpointermove = ({ offsetX }) => {
    const share = ((offsetX * WIDTH) / chart.clientWidth - LEFT) / width;
    pointed.textContent = timeOf(dataset, Math.round(Math.min(Math.max(share, 0), 1) * (dataset.samples - 1)));
  };
  const title = element("p", { className: "row" }, element("b", {}, name), unit, pointed);
  byId("signal").replaceChildren(title, chart);
  showProblem("signal-problem");
}
