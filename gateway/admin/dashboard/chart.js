import { KEPT_S } from "./history.js";

const MARGIN = { left: 48, right: 4, top: 8, bottom: 20 };
const SHORTEST_SPAN_S = 30;

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

// Round values from 0 to at least `most`.
function ticks(most) {
  const power = 10 ** Math.floor(Math.log10(most / 4));
  const step = [1, 2, 2.5, 5, 10]
    .map((factor) => factor * power)
    .find((each) => each * 4 >= most && (each < 1 || Number.isInteger(each)));
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step);
}

// Each line is {colour, dashed, value(sample)}, and a null value leaves a hole.
// The axis reaches at least `least`, so that noise near zero is not magnified.
export function drawChart(svg, samples, lines, { label, least, empty }) {
  const { width, height } = svg.getBoundingClientRect();
  const columns = lines.map((line) => samples.map((sample) => line.value(sample) ?? null));
  const values = columns.flat().filter((value) => value !== null);
  if (!values.length) {
    svg.replaceChildren(shape("text", { x: "50%", y: "50%", "text-anchor": "middle" }, empty));
    return;
  }
  // Shares that add up to a rounding error over 1 must not add a tick.
  const levels = ticks(values.reduce((a, b) => Math.max(a, b), least) * (1 - 1e-9));
  const now = samples.at(-1).at;
  const span = Math.min(KEPT_S, Math.max(SHORTEST_SPAN_S, now - samples[0].at));
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (age) => right - (age / span) * (right - MARGIN.left);
  const y = (value) => bottom - (value / levels.at(-1)) * (bottom - MARGIN.top);

  const axes = levels.flatMap((level) => [
    shape("line", { x1: MARGIN.left, x2: right, y1: y(level), y2: y(level) }),
    shape("text", { x: MARGIN.left - 6, y: y(level) + 4, "text-anchor": "end" }, label(level)),
  ]);
  const every = span > 120 ? 60 : span > 60 ? 30 : 15;
  for (let age = 0; age <= span; age += every) {
    const text = !age ? "now" : every === 60 ? `−${age / 60} min` : `−${age} s`;
    axes.push(shape("text", { x: x(age), y: height - 4, "text-anchor": age ? "middle" : "end" }, text));
  }
  const paths = lines.map((line, index) => {
    const moves = columns[index].map((value, i, column) => {
      if (value === null) return "";
      const point = `${x(now - samples[i].at).toFixed(1)} ${y(value).toFixed(1)}`;
      return i > 0 && samples[i].joined && column[i - 1] !== null ? `L${point}` : `M${point}h0`;
    });
    return shape("path", { d: moves.join(""), class: line.colour + (line.dashed ? " dashed" : "") });
  });
  svg.replaceChildren(...axes, ...paths);
}
