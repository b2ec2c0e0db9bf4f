// A monitor's scores over time, as SVG.
import { element, shape } from "./dom.js";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [1060, 200, 34, 8, 22];
const COLORS = ["#1f63a8", "#d9730d", "#1b7548", "#8a4fb5", "#17a2b0", "#8c564b", "#d05fa2", "#8a8f12", "#5b6876", "#1c2733"];

/** Scores past twice the threshold are cut off there, so that the healthy ones stay readable. */
export function scoreChart({ subsystems, rows, times, scores }, threshold, when) {
  const x = (row) => LEFT + ((WIDTH - LEFT - 2) * (row - rows[0])) / (rows.at(-1) - rows[0]);
  const y = (score) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - Math.min(score / threshold / 2, 1));
  const label = (left, top, anchor, text) => shape("text", { x: left, y: top, "text-anchor": anchor }, text);
  const level = (score, style) => [
    shape("line", { x1: LEFT, x2: WIDTH, y1: y(score), y2: y(score), class: style }),
    label(LEFT - 5, y(score) + 4, "end", score.toFixed(score && 1)),
  ];
  const lines = subsystems.map((name, k) => {
    const moves = rows.map((row, at) => `${rows[at - 1] === row - 1 ? "L" : "M"}${x(row).toFixed(1)} ${y(scores[at][k]).toFixed(1)}`);
    return shape("path", { d: moves.join(""), stroke: COLORS[k] }, shape("title", {}, name));
  });
  const chart = shape(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "Scores over time", class: "chart" },
    ...level(0, "axis"),
    ...level(2 * threshold, "axis"),
    ...level(threshold, "threshold"),
    ...lines,
    label(LEFT, HEIGHT - 4, "start", when(times?.[0], rows[0])),
    label(WIDTH, HEIGHT - 4, "end", when(times?.at(-1), rows.at(-1))),
  );
  const keys = subsystems.map((name, k) => {
    const swatch = shape("svg", { width: 16, height: 8 }, shape("rect", { width: 12, height: 3, y: 2, fill: COLORS[k] }));
    return element("span", {}, swatch, name);
  });
  return element("div", {}, chart, element("p", { className: "row note" }, ...keys, element("span", {}, "Dashed: the threshold")));
}
