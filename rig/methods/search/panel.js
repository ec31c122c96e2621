// The site search: every site's estimated effect with its interval, the leader first.

import { element, fixed, setText } from "../dom.js";
import { Figure, ink, rangeOf } from "../figure.js";

export const place = { row: "middle", width: 55 };

export function create({ section, setTitle, rig, board }) {
  const figure = new Figure(section);
  const worth = element("span", { role: "status" });
  const swatch = (colour) => element("i", { style: `background: ${colour}` });
  const key = [swatch(ink.stimulus), "leader", swatch(ink.data), "tried", swatch(ink.dim), "untried"];
  section.append(element("div", {}, element("span", { className: "legend" }, ...key), worth));

  return ({ sites, effect, low, high, trials, confidence, worth: sentences }) => {
    const chance = Math.min(Math.round(100 * confidence), 99);
    const tried = trials.filter(Boolean).length;
    setTitle(
      "Search",
      `site ${sites[0]} leads, ${chance} % sure; ${tried} of ${sites.length} sites tried`,
    );
    setText(worth, sentences.join(" "));

    const pen = figure.begin();
    const { x, y } = figure.axes(
      { range: [0.5, sites.length + 0.5], label: "sites by estimated effect, with 95 % intervals" },
      { range: rangeOf([0, ...low, ...high]), label: "mean KS" },
    );
    const step = x(1) - x(0);
    const width = Math.min(Math.max(0.7 * step, 1), 8);
    sites.forEach((_, at) => {
      const fill = at === 0 ? ink.stimulus : trials[at] ? ink.data : ink.dim;
      const left = x(at + 1) - width / 2;
      pen.globalAlpha = 0.4;
      figure.box(fill, left, y(high[at]), width, y(low[at]) - y(high[at]));
      pen.globalAlpha = 1;
      figure.box(fill, left, y(effect[at]) - 1.5, width, 3);
    });

    const under = ({ offsetX }) => Math.round((offsetX - x(1)) / step);
    figure.canvas.onmousemove = (event) => {
      const at = under(event);
      const ends = `${fixed(low[at], 3)} to ${fixed(high[at], 3)}`;
      figure.canvas.title =
        at in sites ? `${sites[at]}: ${fixed(effect[at], 3)} (${ends}), ${trials[at]} trials` : "";
    };
    figure.canvas.onpointerdown = (event) => {
      if (under(event) in sites) board.pickSite(rig.channels.indexOf(sites[under(event)]));
    };
  };
}
