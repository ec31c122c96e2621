// The light: which units it drives, how the instrument's estimates settle, and the verdicts.

import { counted, element, fixed, table } from "../dom.js";
import { Figure, ink, rangeOf } from "../figure.js";

export const place = { row: "top", width: 110 };

const COLOURS = { supported: "#56b4e9", rejected: "#ff9d4d" };
const MOST_UNITS = 40;
const MOST_COURSES = 4;

export function create({ section, setTitle, rig }) {
  const row = section.appendChild(element("div", { className: "figures" }));
  const [drive, courses] = [new Figure(row), new Figure(row)];
  const list = row.appendChild(element("div", { className: "scroll" }));
  drive.canvas.parentNode.style.flex = "0.7";
  list.style.flex = "1.1";

  return (data) => {
    const driven = data.driven.reduce((sum, each) => sum + each, 0);
    const width = data.half_width === null ? "instruments weak" : `±${fixed(data.half_width, 3)}`;
    const goal = data.goal ? `, stops at ±${data.goal}` : "";
    setTitle(
      "Light",
      `${counted(data.pulses.at(-1), "pulse")}; drives ${driven} of ` +
        `${counted(data.units.length, "unit")}; ${width}${goal}`,
    );
    const links = linksOf(data, rig.channels);
    drawDrive(drive, data, rig.channels);
    drawCourses(courses, data.pulses, links);
    const headings = ["link", "so far", "instrument", "correlogram", "refractory"];
    list.replaceChildren(
      links.length
        ? table(headings, links.map(lineOf))
        : element("span", { className: "dim" }, "No link is found or claimed yet"),
    );
  };
}

function linksOf(data, channels) {
  const steps = data.pulses.length;
  return data.verdicts.map((verdict, link) => {
    const [to, from] = data.pairs.subarray(2 * link, 2 * link + 2);
    const course = (values) => [...values.subarray(link * steps, (link + 1) * steps)];
    return {
      name: `${channels[from]} → ${channels[to]}`,
      verdict,
      colour: COLOURS[verdict] ?? ink.dim,
      iv: course(data.iv),
      reach: course(data.iv_half_width),
      cch: data.cch[link],
      refractory: data.refractory_trials[data.units.indexOf(from)],
    };
  });
}

function lineOf({ name, verdict, colour, iv, reach, cch, refractory }) {
  const estimate = verdict === "untested" ? "weak" : `${fixed(iv.at(-1))} ±${fixed(reach.at(-1))}`;
  const coloured = element("span", { style: `color: ${colour}` }, verdict);
  return { cells: [name, coloured, estimate, fixed(cch), String(refractory)] };
}

function drawDrive(figure, { units, hit_rate, unlit_rate, driven, weak }, channels) {
  figure.begin();
  const gain = (unit) => hit_rate[unit] - unlit_rate[unit];
  const shown = [...units.keys()].sort((a, b) => gain(b) - gain(a)).slice(0, MOST_UNITS);
  const [left, top, bottom] = [34, 20, figure.height - 18];
  const across = (figure.width - left) / shown.length;
  const y = (chance) => bottom - chance * (bottom - top);
  for (const chance of [0, 0.5, 1]) {
    figure.box(ink.raised, left, y(chance), figure.width, 1);
    figure.text(String(chance), left - 4, y(chance), { align: "right" });
  }
  shown.forEach((unit, column) => {
    const [x, width] = [left + (column + 0.1) * across, 0.8 * across];
    figure.pen.globalAlpha = driven[unit] && weak[unit] ? 0.45 : 1;
    const fill = driven[unit] ? ink.stimulus : ink.dim;
    figure.box(fill, x, y(hit_rate[unit]), width, bottom - y(hit_rate[unit]));
    figure.pen.globalAlpha = 1;
    figure.box(ink.text, x, y(unlit_rate[unit]) - 1, width, 2);
    if (column % Math.ceil(28 / across) === 0)
      figure.text(channels[units[unit]], x + width / 2, bottom + 10, { fit: 26 });
  });
  figure.text("fires to a pulse", 6, (top + bottom) / 2, { turned: true });
  const key = "line: unlit; faint: weak instrument";
  figure.text(key, left, 7, { align: "left", fit: figure.width - left });
}

function drawCourses(figure, pulses, links) {
  const pen = figure.begin();
  const turn = (link) => links.filter((each) => each.verdict === link.verdict).indexOf(link);
  const shown = links
    .filter((link) => link.verdict !== "untested")
    .sort((a, b) => turn(a) - turn(b))
    .slice(0, MOST_COURSES);
  const [low, high] = rangeOf([0, 0.1, ...shown.flatMap((link) => [link.iv.at(-1), link.cch])]);
  const { x, y, top, bottom } = figure.axes(
    { range: [0, Math.max(pulses.at(-1), 1)], label: "pulses" },
    { range: [low - 0.12, high + 0.12], label: "instrument, with 95 % interval" },
  );
  figure.box(ink.dim, x(0), y(0), x(pulses.at(-1)) - x(0), 1);
  const inside = (value) => Math.min(Math.max(y(value), top), bottom);
  let labelled = -Infinity;
  for (const { name, colour, iv, reach } of shown.sort((a, b) => b.iv.at(-1) - a.iv.at(-1))) {
    const known = [...pulses.keys()].filter((step) => Number.isFinite(reach[step]));
    const trace = (steps, side) =>
      steps.forEach((step) => pen.lineTo(x(pulses[step]), inside(iv[step] + side * reach[step])));
    Object.assign(pen, { fillStyle: colour, strokeStyle: colour, lineWidth: 2, globalAlpha: 0.2 });
    pen.beginPath();
    trace(known, 1);
    trace([...known].reverse(), -1);
    pen.fill();
    pen.globalAlpha = 1;
    pen.beginPath();
    trace(known, 0);
    pen.stroke();
    labelled = Math.max(inside(iv.at(-1)) - 9, labelled + 13);
    figure.text(name, figure.width - 12, labelled, { align: "right", fill: ink.text });
  }
}
