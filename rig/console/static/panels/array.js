// The array by rate, site score or flow; and picking and barring an electrode.

import { ArrayMap } from "../array_map.js";
import { confirmBar } from "../controls.js";
import { element } from "../dom.js";
import { roundRangeOf } from "../figure.js";

export const place = { row: "top", width: 29 };

export function create({ section, setTitle, rig, board }) {
  let chosenMode = null;
  const choose = (mode) => {
    chosenMode = mode;
    board.redraw("array");
  };
  const modes = ["rate", "score", "flow"].map((mode) =>
    element("button", { id: `by-${mode}`, value: mode, onclick: () => choose(mode) }, mode),
  );
  const typed = element("input", {
    id: "electrode",
    placeholder: "electrode",
    ariaLabel: "Electrode",
  });
  const bar = element("button", { id: "bar", hidden: !rig.sites.length }, "Bar…");
  bar.onclick = () => confirmBar(typed.value);
  typed.oninput = () => {
    const index = rig.channels.indexOf(typed.value);
    board.pickChannel(index < 0 ? null : index);
  };
  section.append(element("div", { className: "tools" }, ...modes, typed, bar));
  const map = new ArrayMap(section, rig, (index) => board.pickChannel(index));

  let shownPick = null;
  return (data) => {
    const picked = board.picks.channel;
    if (picked !== shownPick && picked !== null) typed.value = rig.channels[picked];
    shownPick = picked;
    const isBarred = data.barred.includes(typed.value);
    bar.disabled = isBarred || !rig.sites.includes(typed.value);
    const fault = data.excluded[picked] && `left out (${data.excluded[picked]})`;
    const facts = [fault, isBarred && "barred"].filter(Boolean).join(", ");
    const barredNames = data.barred.length
      ? `barred (×): ${data.barred.join(", ")}`
      : "click an electrode";
    const flag = data.flagged?.channels.length && `outlined in red: ${data.flagged.kind}`;
    setTitle("Array", flag || (facts ? `${typed.value} is ${facts}` : barredNames));

    const mode = chosenMode ?? (data.site_score ? "score" : "rate");
    for (const button of modes) button.ariaPressed = String(button.value === mode);
    const [barred, flagged] = [data.barred, data.flagged?.channels ?? []].map((names) =>
      names.map((name) => rig.channels.indexOf(name)).filter((index) => index >= 0),
    );
    map.draw({ ...colouring(mode, data, rig, board), picked, barred, flagged });
  };
}

function colouring(mode, { site_score, estimator, source, flow }, rig, board) {
  if (mode === "rate") {
    const values = board.rates.hz;
    return { values, range: roundRangeOf(values), label: "recent rate (Hz)" };
  }
  if (!site_score) return { label: "no estimate yet" };
  const name = estimator ?? rig.estimator;
  if (mode === "score") return { values: site_score, label: `site score (${name})` };
  if (!flow) return { label: "click an electrode to see its flow" };
  return { values: flow, label: `${name} from ${rig.channels[source]}` };
}
