// The monitor: signed links now, and under each column how far it has drifted from rest.

import { clock, element, setText } from "../dom.js";
import { Figure, ink } from "../figure.js";

export const place = { row: "top", width: 26 };

const [EXCITATORY, INHIBITORY] = ["#ff9d4d", "#56b4e9"];
const [LEFT, DRIFT_HEIGHT, LABELS_HEIGHT] = [40, 34, 28];
const TALLEST_DRIFT = 1.5;

export function create({ section, setTitle, rig, board }) {
  const verdict = element("div", { role: "status" });
  section.append(verdict);
  const figure = new Figure(section);
  const swatch = (colour) => element("i", { style: `background: ${colour}` });
  section.append(
    element(
      "div",
      {},
      element(
        "span",
        { className: "legend" },
        swatch(EXCITATORY),
        "excites",
        swatch(INHIBITORY),
        "inhibits",
      ),
    ),
  );

  return (data) => {
    const { channels, links, drift, time_s } = data;
    const names = channels.map((index) => rig.channels[index]);
    setTitle("Links", `at ${clock(time_s)}`);
    setText(verdict, describe(data, names));
    verdict.style.color = data.moved.length ? ink.alarm : ink.dim;

    const pen = figure.begin();
    const count = channels.length;
    const [width, height] = [
      figure.width - LEFT - 2,
      figure.height - DRIFT_HEIGHT - LABELS_HEIGHT - 4,
    ];
    const [across, down] = [width / count, height / count];
    figure.box(ink.raised, LEFT, 0, width, height);
    links?.forEach((j, at) => {
      if (j === 0) return;
      const untested = Number.isNaN(j);
      pen.globalAlpha = untested ? 1 : 0.3 + 0.7 * Math.abs(j);
      const fill = untested ? ink.panel : j > 0 ? EXCITATORY : INHIBITORY;
      figure.box(fill, LEFT + (at % count) * across, Math.floor(at / count) * down, across, down);
    });
    pen.globalAlpha = 1;

    const floor = height + 4 + DRIFT_HEIGHT;
    const rise = (value) =>
      (Math.min(Math.max(value, 0), TALLEST_DRIFT) / TALLEST_DRIFT) * DRIFT_HEIGHT;
    drift.forEach((value, column) => {
      if (Number.isNaN(value)) return;
      const fill = value >= 1 ? ink.alarm : ink.dim;
      figure.box(
        fill,
        LEFT + (column + 0.1) * across,
        floor - rise(value) - 1,
        0.8 * across,
        rise(value) + 1,
      );
    });
    figure.box(ink.alarm, LEFT, floor - rise(1), width, 1);
    figure.text("drift", LEFT - 4, floor - DRIFT_HEIGHT / 2, { align: "right" });

    const labelled = (size, room) =>
      [...names.entries()].filter(([index]) => index % Math.ceil(room / size) === 0);
    for (const [row, name] of labelled(down, 14)) {
      figure.text(name, LEFT - 4, Math.max((row + 0.5) * down, 6), { align: "right", fit: 24 });
    }
    for (const [column, name] of labelled(across, 22)) {
      figure.text(name, LEFT + (column + 0.5) * across, floor + 8, { fit: 20 });
    }
    figure.text("to", 6, height / 2, { turned: true });
    figure.text("from", LEFT + width / 2, floor + 21);

    figure.canvas.onpointerdown = ({ offsetX }) => {
      const channel = channels[Math.floor((offsetX - LEFT) / across)];
      if (channel !== undefined) board.pickChannel(channel);
    };
  };
}

function describe({ links, moved, has_rest, is_judged }, names) {
  if (moved.length)
    return `CHANGED since rest: links from ${moved.map((index) => names[index]).join(", ")}`;
  if (is_judged) return "Within the range of the rest";
  if (has_rest) return "Too few spikes to judge change";
  return links ? "No rest to compare with yet" : "Gathering spikes";
}
