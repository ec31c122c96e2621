// How well each predictor foretold the effects so far.

import { element, fixed, table } from "../dom.js";

export const place = { row: "bottom", width: 38 };

export function create({ section, setTitle, rig }) {
  const list = section.appendChild(element("div", { className: "scroll" }));
  const interval = ([low, high]) =>
    element("span", { className: "dim" }, low === null ? "" : `${fixed(low)} to ${fixed(high)}`);

  return ({ rows }) => {
    setTitle("Predictors", "r: of each site's map; ρ: of the order of sites");
    const lines = Object.entries(rows)
      .sort(([, a], [, b]) => (b.r ?? -2) - (a.r ?? -2))
      .map(([name, { r, r_interval, rank_rho, rank_rho_interval, sites }]) => ({
        cells: [
          name,
          fixed(r),
          interval(r_interval),
          fixed(rank_rho),
          interval(rank_rho_interval),
          String(sites),
        ],
        className: name === rig.estimator ? "picked" : "",
      }));
    list.replaceChildren(table(["", "r", "95 % interval", "ρ", "95 % interval", "sites"], lines));
  };
}
