// Asking the daemon how the rig is, five times a second, and passing on what the user asks of it.

import * as plots from "./plots.js";
import { buildFor, byId, definitions, element, microseconds, number, range, setText } from "./text.js";

const POLL_MS = 200;
const SILENCE_MS = 1500; // with no answer for this long, the connection counts as lost
const SPANS_S = [1, 3, 10, 30, 60, 300, 900, 3600];
const STATES = { idle: "Idle", running: "Running", acquiring: "Acquiring", tuning: "Tuning", stopped: "Stopped", tripped: "Tripped" };
const STATE_AFTER = { release: "idle", deploy: "running", deploy_tuned: "running", rollback: "running", set: "running" };

let status = null;
let paused = null; // the reply that is on show, while the plots stand still
let described = null; // the checksum of the controller whose certificate is on show
let stopFailure = "";
let waiting = false; // for the reply to a request that changes something
let dragging = false;
const replies = new Map(); // for each reply on show, the daemon and the state of which it is true

async function ask(what, fields = {}) {
  let response, reply;
  try {
    response = await fetch(what, { method: "POST", body: JSON.stringify(fields) });
    reply = await response.json();
  } catch {
    throw new Error(response?.status === 413 ? "that is too large." : "`hil watch --web` does not answer.");
  }
  if (!response.ok) throw new Error(reply.error);
  return reply;
}

const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// The state of the rig.

async function poll() {
  const silence = setTimeout(() => showLost("Nothing has answered for over a second."), SILENCE_MS);
  try {
    status = await ask("recent", { span_s: Number(byId("span").value) || 10, buckets: plots.buckets() });
    clearTimeout(silence);
    show();
  } catch (error) {
    clearTimeout(silence);
    showLost(sentence(error.message));
  }
  setTimeout(poll, POLL_MS);
}

function showBanner(state, title, detail) {
  document.body.dataset.state = state;
  document.title = status ? `${title} · ${status.rig.split(/[\\/]/).at(-1)}` : title;
  setText(byId("state"), title);
  setText(byId("detail"), stopFailure || detail);
  byId("release").hidden = !["stopped", "tripped"].includes(state);
  document.querySelector("main").inert = state === "lost";
}

function showLost(cause) {
  showBanner("lost", "No connection", `The rig may still be driven. ${cause}`);
}

function show() {
  const { state, controller } = status;
  if (status.cause || state === "idle") stopFailure = "";
  dropStaleReplies();
  const details = {
    idle: "Disarmed, on the safe input.",
    running: status.monitor.warning ? `The monitor warns: ${status.monitor.warning}` : controller?.name,
    acquiring: "An experiment is running.",
    tuning: sentence(status.words.tuning),
  };
  showBanner(state, STATES[state] ?? state, status.cause ? sentence(status.cause) : details[state]);
  document.body.classList.toggle("warned", Boolean(status.monitor.warning));
  buildFor(byId("warnings"), status.warnings, (text) => element("p", text, "warning"));
  showSpans();
  showReferences();
  showController();
  showTuning();
  definitions(byId("health"), [
    ["Monitor", sentence(status.words.monitor)],
    ["Ticks", `${status.ticks.toLocaleString("en")} at ${status.rate_hz} Hz, ${status.missed.toLocaleString("en")} missed`],
    ["Lateness", ["p50", "p99", "max"].map((key) => `${key} ${microseconds(status[`${key}_us`])}`).join(", ")],
    ...(status.overflowed ? [["Rows lost", `${status.overflowed}, to a slow disk`]] : []),
    ["Link", status.link],
    ["Log", status.log?.split(/[\\/]/).at(-1) ?? ""],
  ]);
  definitions(byId("events"), status.events.map(({ t, message }) => [`${t.toFixed(1)} s`, message]).reverse());
  if (!paused && !dragging) plots.draw(status, status.view_s, zoom);
}

// A reply such as "the plant is armed" must not outlast the state that it told of.
function dropStaleReplies() {
  for (const [reply, told] of replies) {
    const holds = told.pid === status.pid && (!told.state || told.state === status.state);
    reply.hidden = !holds;
    if (holds) told.seen = true;
    else if (told.seen) replies.delete(reply);
  }
}

function showSpans() {
  const spans = SPANS_S.filter((s) => s <= status.kept_s && s * status.rate_hz >= 10);
  const usual = spans.find((s) => s >= 10 && s * status.rate_hz >= 300) ?? spans.at(-1);
  buildFor(byId("span"), spans, (s) => new Option(s > 60 ? `${s / 60} min` : `${s} s`, s, false, s === usual));
}

function showReferences() {
  const names = status.state === "running" ? Object.keys(status.references) : [];
  byId("references").hidden = !names.length;
  byId("references").querySelector("button").disabled = waiting;
  byId("no-references").hidden = names.length > 0;
  buildFor(byId("outputs"), names, (name) => {
    const label = element("label");
    const input = Object.assign(element("input"), { autocapitalize: "off", autocomplete: "off", spellcheck: false });
    input.dataset.output = name;
    label.append(element("b", name), element("span"), input, element("small"));
    return label;
  });
  names.forEach((name, index) => {
    const [, now, , following] = byId("outputs").children[index].children;
    setText(now, `now ${number(status.references[name])}, error ${number(status.tracking_error[name], 2)}`);
    setText(following, Object.hasOwn(status.following, name) ? `Following ${status.following[name]}` : "");
  });
}

function showController() {
  const { controller } = status;
  const free = !waiting && ["idle", "running"].includes(status.state);
  const doubted = status.verdict === "uncertified";
  const claim = controller && `β = ${number(controller.beta, 3)}, ${controller.guarantee} guarantee`;
  const told = controller && `${controller.name}, ${doubted ? "uncertified" : claim}`;
  setText(byId("verdict"), status.words.verdict);
  Object.assign(byId("verdict"), { hidden: !status.words.verdict, className: status.verdict ?? "" });
  setText(byId("certificate-title"), doubted ? "What the model says" : "Certificate");
  setText(byId("controller"), told ?? "None has been deployed. Deploying one arms the rig.");
  byId("deploy").disabled = !(free && byId("file").files.length);
  byId("deploy-tuned").disabled = !free;
  byId("rollback").disabled = !(free && status.rollbacks);
  byId("tune").querySelector("button").disabled = waiting || status.state !== "idle" || status.tuning_process.running;
  byId("tune-hint").hidden = !["running", "stopped", "tripped"].includes(status.state);
  if ((controller?.checksum ?? null) !== described) showCertificate((described = controller?.checksum ?? null));
}

async function showCertificate(checksum) {
  byId("certificate-card").hidden = true; // an old certificate never stands beside a new controller
  const failed = (error) => ({ headline: [["Not shown", error.message]], details: [] });
  const { headline, details } = await ask("certificate").catch(failed);
  if (checksum !== described) return;
  definitions(byId("certificate"), headline);
  definitions(byId("certificate-details"), details);
  byId("more").hidden = !details.length;
  byId("certificate-card").hidden = !headline.length;
}

function showTuning() {
  const { tuning, tuning_process: process } = status;
  byId("tuning").hidden = !(tuning || process.running);
  setText(byId("stage"), sentence(status.words.tuning || "getting ready"));
  if (tuning?.fraction == null) byId("progress").removeAttribute("value");
  else byId("progress").value = tuning.fraction;
  const output = byId("tune-output");
  byId("tune-card").hidden = !process.output || process.rig !== status.rig;
  byId("deploy-tuned").hidden = !process.succeeded || process.rig !== status.rig;
  if (output.textContent !== process.output) {
    output.textContent = process.output;
    output.scrollTop = output.scrollHeight;
  }
}

// Pause and zoom.

function pause(on) {
  paused = on ? status : null;
  byId("pause").textContent = on ? "Resume" : "Pause";
  byId("pause").classList.toggle("primary", on);
}

// A zoom pauses. It fetches finer points, for as long as the daemon still has that stretch.
async function zoom(view) {
  if (!paused && !view) return;
  if (!paused) pause(true);
  const whole = paused;
  plots.draw(whole, view ?? whole.view_s, zoom);
  if (!view || view[1] <= view[0]) return;
  const finer = await ask("recent", { span_s: view[1] - view[0], end_s: view[1], buckets: plots.buckets() }).catch(() => null);
  if (finer && finer.t - finer.kept_s < view[0] && paused === whole) plots.draw(finer, view, zoom);
}

byId("pause").onclick = () => pause(!paused);
byId("span").onchange = () => pause(false);
byId("chart").addEventListener("pointerdown", () => (dragging = true), true);
for (const ending of ["pointerup", "pointercancel"]) addEventListener(ending, () => (dragging = false), true);
addEventListener("resize", () => paused && plots.draw(paused, byId("chart").layout.xaxis.range, zoom));

// What the user asks for.

async function stop() {
  byId("question").close("no");
  stopFailure = "";
  await ask("stop").catch((error) => {
    stopFailure = `THE STOP WAS NOT CONFIRMED. Cut the rig's power. ${sentence(error.message)}`;
    setText(byId("detail"), stopFailure);
  });
}

// One at a time: a browser allows a site few connections, and one must stay free for the stop.
async function change(what, fields, replyId) {
  if (waiting) return false;
  const reply = byId(replyId);
  Object.assign(reply, { textContent: "Checking…", className: "reply", hidden: false });
  replies.delete(reply);
  waiting = true;
  try {
    reply.textContent = (await ask(what, fields)).message; // its warnings come with the next status
    replies.set(reply, { pid: status.pid, state: STATE_AFTER[what] });
    return true;
  } catch (error) {
    Object.assign(reply, { textContent: `Refused: ${error.message}`, className: "reply refused" });
    replies.set(reply, { pid: status.pid });
    return false;
  } finally {
    waiting = false;
  }
}

const optional = (id) => (byId(id).value ? Number(byId(id).value) : null);

byId("stop").onclick = stop;
addEventListener("keydown", (event) => event.key === "Escape" && stop());
byId("release").onclick = () => change("release", {}, "deploy-reply");
byId("rollback").onclick = () => change("rollback", {}, "deploy-reply");
byId("deploy-tuned").onclick = () => change("deploy_tuned", {}, "deploy-reply");
byId("deploy").onclick = async () => {
  const [file] = byId("file").files;
  // A browser refuses to read a file that has changed since it was chosen.
  const text = await file.text().catch(() => null);
  if (text === null) {
    replies.delete(byId("deploy-reply"));
    Object.assign(byId("deploy-reply"), { textContent: "The file has changed. Choose it again.", hidden: false });
  } else change("deploy", { name: file.name, text }, "deploy-reply");
};
byId("references").onsubmit = async (event) => {
  event.preventDefault();
  const filled = [...byId("outputs").querySelectorAll("input")].filter((input) => input.value.trim());
  if (!filled.length) return;
  const references = Object.fromEntries(filled.map((input) => [input.dataset.output, input.value]));
  if (await change("set", { references, repeat_s: optional("repeat") }, "set-reply")) event.target.reset();
};
byId("tune").onsubmit = (event) => {
  event.preventDefault();
  definitions(byId("limits"), Object.entries(status.limits).map(([name, limits]) => [name, range(limits)]));
  byId("question").show(); // not modal, which would put the stop button out of reach
};
byId("agree").onclick = () => change("tune", { settling_s: optional("settling") }, "tune-reply");

poll();
