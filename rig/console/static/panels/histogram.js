// One channel's mean rate around the trains at the site on show.

import { counted } from "../dom.js";
import { Figure, ink, roundRangeOf } from "../figure.js";

export const place = { row: "middle", width: 32 };

export function create({ section, setTitle, rig }) {
  const figure = new Figure(section);

  return ({ name, channel, edges_ms, rate_hz, trials, train_ms }) => {
    const source = name === null ? "stimulation" : `site ${name}`;
    setTitle(
      `Channel ${rig.channels[channel]} around ${source}`,
      rate_hz ? counted(trials, "trial") : "computing…",
    );
    figure.begin();
    if (!rate_hz) return;
    const { x, y, top, bottom } = figure.axes(
      { range: [edges_ms[0], edges_ms.at(-1)], label: "ms from the onset; the train is orange" },
      { range: roundRangeOf(rate_hz), label: "rate (Hz)" },
    );
    figure.box(`${ink.stimulus}55`, x(0), top, Math.max(x(train_ms) - x(0), 2), bottom - top);
    rate_hz.forEach((rate, bin) => {
      const [left, width] = [x(edges_ms[bin]), x(edges_ms[bin + 1]) - x(edges_ms[bin])];
      // A bin that no trial observed has no bar, where a silent one has a sliver.
      if (Number.isFinite(rate))
        figure.box(ink.data, left, y(rate) - 1, width - 1, bottom - y(rate) + 1);
    });
  };
}
