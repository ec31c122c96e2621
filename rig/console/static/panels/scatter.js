// Predicted against measured, one point for each efferent of the site on show.

import { fixed } from "../dom.js";
import { Figure, ink, rangeOf, roundRangeOf } from "../figure.js";

export const place = { row: "top", width: 29 };

export function create({ section, setTitle, rig, board }) {
  const figure = new Figure(section);

  return ({ predicted, measured, r }) => {
    setTitle("Predicted against measured", r === null ? "no r yet" : `r = ${fixed(r)}`);
    const efferents = [...predicted.keys()].filter((index) =>
      Number.isFinite(predicted[index] + measured[index]),
    );
    const pen = figure.begin();
    const [low, high] = rangeOf(efferents.map((index) => predicted[index]));
    const margin = (high - low) / 20;
    const { x, y } = figure.axes(
      { range: [low - margin, high + margin], label: `flow (${rig.estimator}) to each channel` },
      { range: roundRangeOf(efferents.map((index) => measured[index])), label: "effect (KS)" },
    );
    const dot = (index, radius, fillStyle, globalAlpha) => {
      Object.assign(pen, { fillStyle, globalAlpha }).beginPath();
      pen.arc(x(predicted[index]), y(measured[index]), radius, 0, 2 * Math.PI);
      pen.fill();
    };
    for (const index of efferents) dot(index, efferents.length > 200 ? 1.6 : 2.6, ink.data, 0.7);
    if (efferents.includes(board.picks.channel)) dot(board.picks.channel, 4.5, "#fff", 1);
  };
}
