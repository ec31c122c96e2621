// The operator's buttons. Whatever stops output takes one click; whatever starts it, or cannot be
// undone, is confirmed at another place on the page.

import { order, read, Refused } from "./connection.js";
import { byId, element, setText, short } from "./dom.js";
import { dosesInUse, forgetMessage, tell } from "./header.js";

// Longer than a double click or a bouncing key.
const HESITATION_MS = 700;
const QUESTION_MS = 30_000;
const SITES_NAMED = 16;

const dialog = byId("confirm");
let timers = [];

byId("stop").onclick = () => send("stop");
byId("cancel").onclick = closeQuestion;
addEventListener("keydown", ({ key }) => key === "Escape" && closeQuestion());

// `status` is null while the connection is lost. STOP is still worth trying then.
export function showControls(status, rig) {
  const isLive = status !== null && !status.ending;
  byId("stop").disabled = Boolean(status?.ending);
  byId("arm").disabled = !isLive || !status.can_stimulate;
  byId("pause").disabled = !isLive;
  if (!isLive) closeQuestion();
  if (!status) return;

  if (status.armed) offer("arm", "Disarm", () => send("disarm"));
  else offer("arm", "Arm…", () => confirmOutput("arm", "Arm", status, rig));
  if (!status.paused) offer("pause", "Pause", () => send("pause"));
  else if (status.armed)
    offer("pause", "Resume…", () => confirmOutput("resume", "Resume", status, rig));
  else offer("pause", "Resume", () => send("resume"));
}

export function confirmBar(site) {
  const lines = [
    "It will not be stimulated again in this session. This cannot be undone.",
    "The array's record bars it in later sessions too, until `fcf-rig array --unbar`.",
  ];
  askFirst(`Bar electrode ${site}?`, lines, "Bar it", () => send("bar", site));
}

function offer(id, label, onclick) {
  setText(byId(id), label);
  byId(id).onclick = onclick;
}

async function confirmOutput(action, verb, status, rig) {
  const plan = await read("plan").catch(() => tell(`${verb}: the rig did not answer.`));
  if (!plan) return;
  const lines = [
    ...(status.tissue.warning ? [`CAUTION: ${status.tissue.warning}.`] : []),
    `${status.simulated ? "Simulated" : "REAL STIMULATOR"}: ${status.device}.`,
    `Strongest stimulus: ${plan.strongest ?? "the protocol has not said"}.`,
    `Sites: ${listed(plan.sites)}.`,
    ...(status.array ? [`Array: ${status.array.name}.`] : []),
    ...dosesInUse(status.dose, rig).map(
      ({ session_limit, site_limit, unit, today }) =>
        `Dose limits: ${short(session_limit, 6)} ${unit} in all, ${short(site_limit, 6)} ${unit} a site. ` +
        `Left today: ${short(today.left, 4)} ${unit}.`,
    ),
    "Stimulation can begin at once.",
  ];
  askFirst(`${verb} and allow stimulation?`, lines, verb, () => send(action));
}

function listed(sites) {
  if (sites === null) return "not chosen yet, and you will not be asked again";
  const more = sites.length > SITES_NAMED ? ` and ${sites.length - SITES_NAMED} more` : "";
  return (sites.slice(0, SITES_NAMED).join(", ") || "all are barred") + more;
}

function askFirst(question, lines, verb, proceed) {
  closeQuestion();
  setText(byId("question"), question);
  byId("consequences").replaceChildren(...lines.map((line) => element("p", {}, line)));
  offer("proceed", verb, proceed);
  byId("proceed").disabled = true;
  timers = [
    setTimeout(() => (byId("proceed").disabled = false), HESITATION_MS),
    setTimeout(closeQuestion, QUESTION_MS),
  ];
  dialog.show();
}

function closeQuestion() {
  timers.forEach(clearTimeout);
  dialog.close();
}

async function send(action, site) {
  closeQuestion();
  forgetMessage();
  try {
    await order(action, site);
  } catch (error) {
    const advice = "press Ctrl-C in the rig's terminal, or switch the stimulator off";
    const unanswered = `${action.toUpperCase()} was not confirmed. To stop, ${advice}.`;
    tell(
      error instanceof Refused ? `${action.toUpperCase()} failed: ${error.message}.` : unanswered,
    );
  }
}
