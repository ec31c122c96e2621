// The sites that have been stimulated, the largest effect first, and the shams.

import { element, fixed, table } from "../dom.js";

export const place = { row: "bottom", width: 26 };

export function create({ section, setTitle, rig, board }) {
  const list = section.appendChild(element("div", { className: "scroll" }));

  return ({ rows, site }) => {
    setTitle("Tested sites", "chance alone gives KS > 0");
    const lines = rows.map(([name, role, trials, meanKs, r]) => ({
      cells: [name ?? "–", role, String(trials), fixed(meanKs, 3), fixed(r)],
      className: name === null ? "dim" : name === rig.channels[site] ? "picked" : "",
      onPick: rig.channels.includes(name) ? () => board.pickSite(rig.channels.indexOf(name)) : null,
    }));
    list.replaceChildren(table(["site", "role", "trials", "mean KS", "r"], lines));
  };
}
