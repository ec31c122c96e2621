// The best sites by the rest, and how settled their order is.

import { element, fixed, table } from "../dom.js";

export const place = { row: "top", width: 22 };

export function create({ section, setTitle, rig, board }) {
  const list = element("div", { className: "scroll" });
  const footer = element("div", { title: "Spearman's correlation with an earlier ranking" });
  section.append(list, footer);

  return ({ rows, stability, site }) => {
    setTitle("Ranking", "click a site");
    const hasTest = rows.some((row) => row.efferents !== null);
    const best = Math.max(rows[0].score, 1e-9);
    const lines = rows.map(({ channel, score, efferents }) => ({
      cells: [
        channel,
        element("progress", { value: score / best, ariaHidden: "true" }),
        fixed(score, 3),
        ...(hasTest ? [String(efferents ?? "–")] : []),
      ],
      className: channel === rig.channels[site] ? "picked" : "",
      onPick: () => board.pickSite(rig.channels.indexOf(channel)),
    }));
    const reach = element(
      "span",
      { title: "Channels that it reaches at p ≤ 0.05, uncorrected" },
      "efferents",
    );
    list.replaceChildren(table(["site", "", "score", ...(hasTest ? [reach] : [])], lines, "roomy"));
    footer.replaceChildren(
      element(
        "div",
        { className: "line" },
        element("span", { className: "dim" }, "stability (1 = settled)"),
        stability === null ? "not yet" : fixed(stability),
      ),
      element("progress", { value: stability ?? 0, ariaHidden: "true" }),
    );
  };
}
