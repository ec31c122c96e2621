// The event log, newest first.

import { clock, element, table } from "../dom.js";

export const place = { row: "bottom", width: 44 };

const SIGNS = { info: "", warning: "⚠ ", alarm: "■ " };

export function create({ section, setTitle }) {
  const list = section.appendChild(element("div", { className: "scroll" }));

  return ({ rows }) => {
    setTitle("Events", "newest first");
    const lines = rows.map(([atS, level, text]) => ({
      cells: [clock(atS), SIGNS[level] + text],
      className: level,
    }));
    list.replaceChildren(table(null, lines, "log"));
  };
}
