// The best sites by the rest, and how settled their order is.

import { clock, element, fixed, table } from "../dom.js";

export const place = { row: "top", width: 22 };

export function create({ section, setTitle, rig, board }) {
  const list = element("div", { className: "scroll" });
  const footer = element("div");
  section.append(list, footer);

  return ({ rows, stability, site, trust, growth }) => {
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
    footer.title = `Spearman's correlation ${
      trust || growth.length ? "to expect with another rest" : "with an earlier ranking"
    }`;
    if (growth.length) footer.replaceChildren(...growing(growth));
    else if (trust) footer.replaceChildren(...gauge("repeatability", trust.rho));
    else footer.replaceChildren(...gauge("stability (1 = settled)", stability));
  };
}

function line(label, value) {
  const name = element("span", { className: "dim" }, label);
  return element("div", { className: "line" }, name, value === null ? "not yet" : fixed(value));
}

function gauge(label, value) {
  return [line(label, value), element("progress", { value: value ?? 0, ariaHidden: "true" })];
}

// A bar for each time that the repeatability was worked out, and a hollow one for the forecast.
function growing(growth) {
  const latest = growth.at(-1);
  const bar = (value, className = "") => {
    const made = element("i", { className });
    made.style.height = `${100 * Math.max(value, 0.03)}%`;
    return made;
  };
  const bars = growth.map((each) => bar(each.repeatability));
  bars.push(bar(latest.in_five_minutes, "forecast"));
  return [
    line(`repeatability at ${clock(latest.rest_s)}`, latest.repeatability),
    line("with five more minutes", latest.in_five_minutes),
    element("div", { className: "growth", ariaHidden: "true" }, ...bars),
  ];
}
