// The best sites by the rest, and how settled their order is.

import { element, fixed, table } from "../dom.js";

export const place = { row: "top", width: 22 };

export function create({ section, setTitle, rig, board }) {
  const list = element("div", { className: "scroll" });
  const footer = element("div");
  section.append(list, footer);

  return ({ rows, stability, site, trust }) => {
    const isTie = trust?.leaders > 1;
    setTitle("Ranking", isTie ? `no clear first among ${trust.leaders}` : "click a site");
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
    const [label, value, about] = trust
      ? ["repeatability", trust.rho, "Spearman's correlation to expect with another rest"]
      : ["stability (1 = settled)", stability, "Spearman's correlation with an earlier ranking"];
    footer.title = about;
    footer.replaceChildren(
      element(
        "div",
        { className: "line" },
        element("span", { className: "dim" }, label),
        value === null ? "not yet" : fixed(value),
      ),
      element("progress", { value: value ?? 0, ariaHidden: "true" }),
    );
  };
}
