// What is always in view: the gate, the phase, the dose, the stream, and one line of news.

import { byId, clock, counted, element, setText, short } from "./dom.js";

const MESSAGE_MS = 8000;
const NEAR_LIMIT = 0.8;
const ENDINGS = { complete: "is complete", stopped: "has ended", failed: "has failed" };

let lastLive = null;
let message = { until: 0 };

export function showStatus(status, rig) {
  lastLive = new Date();
  document.body.dataset.link = status.ending ? "ended" : "live";
  showGate(...gate(status));
  const percent = status.progress === null ? "" : ` ${Math.floor(100 * status.progress)} %`;
  setText(byId("phase"), status.phase + percent);
  setText(byId("elapsed"), clock(status.elapsed_s));
  byId("progress").value = status.progress ?? 0;
  const trials = Object.entries(status.trials).map(([what, count]) => `${count} ${what}`);
  showDetail("trials", trials.join(", ") || "no trials yet");
  byId("dose").replaceChildren(...dose(status, rig));
  showStream(status);
  showSource(status, rig);
  showNotice(...notice(status));
}

function showSource(status, rig) {
  const parts = [rig.protocol, status.device, status.array?.name, rig.note];
  if (rig.speed && rig.speed !== 1) parts.splice(2, 0, `${rig.speed} × real time`);
  showDetail("source", parts.filter(Boolean).join(" · "));
}

export function showLost(refusal) {
  document.body.dataset.link = "lost";
  showGate("UNKNOWN", "");
  setText(byId("stream"), "not live", "");
  const advice = refusal
    ? `${refusal}. Open the whole address that the terminal printed.`
    : "The rig may still be armed: check its terminal. Trying again…";
  const since = lastLive
    ? `Connection lost at ${lastLive.toLocaleTimeString("en-GB")}.`
    : "Not connected.";
  showNotice(`NOT LIVE. ${since} ${isTelling() ? message.text : advice}`, "alarm");
}

// Shows the fate of an order for a few seconds.
export function tell(text) {
  if (document.body.dataset.link === "ended") return;
  message = { text, until: performance.now() + MESSAGE_MS };
  showNotice(document.body.dataset.link === "live" ? text : `NOT LIVE. ${text}`, "alarm");
}

export function forgetMessage() {
  message = { until: 0 };
}

const isTelling = () => performance.now() < message.until;

function showGate(text, className) {
  setText(byId("gate"), text, className);
  document.title = `${text} · fcf-rig`;
}

function showNotice(text, className) {
  setText(byId("notice"), text, className);
}

function showDetail(id, text, className) {
  setText(byId(id), text, className);
  byId(id).title = text;
}

function gate(status) {
  if (status.ending) return ["ENDED", ""];
  if (status.paused) return [status.armed ? "PAUSED, still armed" : "PAUSED", "held"];
  if (status.armed) return ["ARMED", "armed"];
  return [status.can_stimulate ? "DISARMED" : "WATCHING", ""];
}

function notice(status) {
  const { ending } = status;
  if (ending) {
    const why = ending.reason ? `: ${ending.reason}` : "";
    const text = `The session ${ENDINGS[ending.status]}${why}. This is its last picture, not live.`;
    return [`${text} Results: ${status.session}`, ending.status === "failed" ? "alarm" : "ended"];
  }
  if (isTelling()) return [message.text, "alarm"];
  if (status.fault) return [`Disarmed by a fault: ${status.fault}`, "alarm"];
  if (status.hazard) return [status.hazard, "alarm"];
  if (status.tissue.warning && !status.armed) return [`Caution: ${status.tissue.warning}.`, "alarm"];
  if (status.paused)
    return ["Paused: nothing is delivered or analysed until you resume.", "warning"];
  if (status.awaiting_operator)
    return ["The next trial is waiting for you to arm the rig.", "warning"];
  if (status.held) return [`The next trial is held: ${status.held}.`, "warning"];
  if (status.conclusion) return [status.conclusion, ""];
  if (!status.can_stimulate) return ["Live. This source has no stimulator.", ""];
  return [status.armed ? "Live. Stimulation is allowed." : "Live. Nothing can be delivered.", ""];
}

function dose({ dose: kinds, array }, rig) {
  if (!kinds.length) return [element("div", { className: "detail" }, "no stimulator, no dose")];
  // Without an array's record, today's dose is the session's.
  return dosesInUse(kinds, rig).flatMap(({ today, session_limit, site_limit, unit }) => [
    meter(array ? "dose today" : "session dose", today.dose, session_limit, unit),
    meter(`most dosed site ${today.site ?? ""}`, today.site_dose, site_limit, unit),
  ]);
}

// Of the kinds of stimulus that the rig offers, the protocol's and any that has been delivered.
export function dosesInUse(kinds, rig) {
  const inUse = kinds.filter((row) => row.session > 0 || row.kind === rig.stimulus_kind);
  return inUse.length ? inUse : kinds.slice(0, 1);
}

function meter(name, used, limit, unit) {
  const amount = `${short(used, 4)} of ${short(limit, 6)} ${unit}, ${short(Math.max(limit - used, 0), 4)} left`;
  const className = used >= NEAR_LIMIT * limit ? "near" : "";
  return element(
    "div",
    {},
    element("div", { className: "line" }, element("span", { className: "dim" }, name), amount),
    element("progress", { value: limit ? used / limit : 0, className, ariaLabel: name }),
  );
}

function showStream({ stream, hazard, ending, tissue }) {
  const dropped = Object.values(stream.dropped_messages).reduce((sum, count) => sum + count, 0);
  const hasLosses = stream.lost_frames + dropped > 0;
  if (ending) setText(byId("stream"), "not live", "");
  else if (hazard && hazard !== tissue.alarm) setText(byId("stream"), "stream: fault", "alarm");
  else setText(byId("stream"), "stream is live", "");
  const delay = `${Math.round(1000 * stream.delay_s)} ms late`;
  showDetail("stream-rate", `${short(stream.rate_hz)} Hz a channel, ${delay}`);
  const losses = `${counted(stream.lost_frames, "frame")} lost, ${dropped} dropped`;
  showDetail("stream-losses", losses, hasLosses ? "detail warning" : "detail");
}
