// What screening has left out: masked time across all channels, and each failed channel's row.

import { clock, counted, element, table } from "../dom.js";
import { Figure, ink } from "../figure.js";

export const place = { row: "bottom", width: 40 };

const COLOURS = {
  artefact: "#f0803c",
  "drop-out": "#56b4e9",
  "fell silent": "#56b4e9",
  "turned noisy": "#f0e442",
  "changed abruptly": "#3cc99a",
  "wild bins": "#e08fc0",
};
const [LEFT, BELOW] = [30, 28];

export function create({ section, setTitle, rig }) {
  const parts = section.appendChild(element("div", { className: "figures" }));
  const figure = new Figure(parts);
  const list = parts.appendChild(element("div", { className: "scroll" }));

  return ({ now_s, masked, faulty, excluded, notices }) => {
    setTitle("Screening", `${counted(masked.length, "mask")}, ${counted(excluded, "channel")} out`);
    const lines = notices.map((text) => ({ cells: ["⚠", text], className: "warning" }));
    list.replaceChildren(table(null, lines, "log"));

    const pen = figure.begin();
    const [width, height] = [figure.width - LEFT, figure.height - BELOW];
    const x = (seconds) => LEFT + Math.min(Math.max(seconds / Math.max(now_s, 1), 0), 1) * width;
    const mark = ([startS, stopS, cause], top, tall) =>
      figure.box(COLOURS[cause] ?? ink.text, x(startS), top, Math.max(x(stopS) - x(startS), 1), tall);
    const rowHeight = height / rig.channels.length;
    figure.box(ink.raised, LEFT, 0, width, height);
    for (const each of masked) mark(each, 0, height);
    for (const each of faulty) mark(each, each[3][0] * rowHeight, Math.max(rowHeight, 1));

    const named = { align: "right", fit: LEFT - 4 };
    figure.text(rig.channels[0], LEFT - 4, 6, named);
    figure.text(rig.channels.at(-1), LEFT - 4, height - 6, named);
    figure.text(clock(0), LEFT, height + 8, { align: "left" });
    figure.text(clock(now_s), figure.width, height + 8, { align: "right" });
    const causes = [...new Set([...masked, ...faulty].map(([, , cause]) => cause))];
    pen.font = "11px Arial, sans-serif";
    const widths = causes.map((cause) => pen.measureText(cause).width + 8);
    const scale = Math.min(figure.width / widths.reduce((sum, each) => sum + each, 0), 1);
    let left = 0;
    causes.forEach((cause, index) => {
      const style = { align: "left", fill: COLOURS[cause] ?? ink.text };
      figure.text(cause, left, height + 21, { ...style, fit: (widths[index] - 8) * scale });
      left += widths[index] * scale;
    });
  };
}
