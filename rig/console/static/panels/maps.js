// What was predicted of one site, beside what its trials did.

import { ArrayMap } from "../array_map.js";
import { counted, element } from "../dom.js";
import { roundRangeOf } from "../figure.js";

export const place = { row: "top", width: 46 };

export function create({ section, setTitle, rig, board }) {
  const headings = element("div", { className: "headings" });
  const pair = element("div", { className: "figures" });
  section.append(headings, pair);
  const [left, right] = [0, 1].map(
    () => new ArrayMap(pair, rig, (index) => board.pickChannel(index)),
  );

  return ({ site, name, predicted, estimator, is_stored, measured, trials }) => {
    setTitle(
      name === null ? "Stimulation" : `Site ${name}`,
      site === null ? "" : "outlined in orange",
    );
    headings.replaceChildren(
      element("span", {}, is_stored ? "predicted from rest" : "predicted so far"),
      element("span", {}, `measured, ${counted(trials, "trial")}`),
    );
    const marks = { site, picked: board.picks.channel };
    left.draw({
      values: predicted,
      label: predicted ? `flow (${estimator ?? rig.estimator})` : "no prediction",
      ...marks,
    });
    const effects = trials ? measured.map((ks, index) => (index === site ? NaN : ks)) : null;
    const label = effects ? "effect (KS)" : "fills in as trials arrive";
    right.draw({ values: effects, range: roundRangeOf(effects ?? []), label, ...marks });
  };
}
