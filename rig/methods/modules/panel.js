// The resting modules on the array, and how much of each tested site's effect stays in its own.

import { element, fixed, table } from "../dom.js";
import { Figure, ink } from "../figure.js";
import { Geometry } from "../geometry.js";

export const place = { row: "below", width: 50 };

// Hues a golden angle apart stay distinct however many modules there are.
const colourOf = (module) => `oklch(${module % 2 ? 80 : 68}% 0.12 ${(module * 137.5) % 360})`;
const percent = (share) => (share === null ? "–" : `${fixed(100 * share, 0)} %`);

export function create({ section, setTitle, rig, board }) {
  const pair = section.appendChild(element("div", { className: "figures" }));
  const [figure, geometry] = [new Figure(pair), new Geometry(rig)];
  const list = pair.appendChild(element("div", { className: "scroll" }));

  function drawMap(module, tested) {
    figure.begin();
    const { cells } = geometry.fit(figure.width, figure.height);
    cells.forEach(({ x, y, width, height }, index) => {
      const gap = Math.min(width, height) > 5 ? 1 : 0;
      const fill = module[index] ? colourOf(module[index]) : ink.raised;
      figure.box(fill, x, y, width - gap, height - gap);
      if (module[index] && Math.min(width, height) >= 14)
        figure.text(String(module[index]), x + width / 2, y + height / 2, { fill: "#000" });
    });
    Object.assign(figure.pen, { strokeStyle: "#fff", lineWidth: 2 });
    for (const { x, y, width, height } of tested.map((index) => cells[index]))
      figure.pen.strokeRect(x, y, width - 1, height - 1);
  }

  return ({ module, count, modularity, verdict, survives, sites }) => {
    const facts = [`${count} at rest`, `modularity ${fixed(modularity)}`, verdict];
    setTitle("Modules", facts.filter(Boolean).join(", "));
    const tested = sites.map(([name]) => rig.channels.indexOf(name));
    drawMap(module, tested);
    const rows = sites.map(([name, share, even], row) => {
      const own = module[tested[row]];
      return {
        cells: [name, own ? String(own) : "–", survives[own] ?? "–", percent(share), percent(even)],
        onPick: () => board.pickSite(tested[row]),
      };
    });
    const headings = ["site (outlined)", "module", "survives", "effect within", "if even"];
    list.replaceChildren(rows.length ? table(headings, rows) : "");
  };
}
