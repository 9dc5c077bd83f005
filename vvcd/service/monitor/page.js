// Names and messages come from files and devices: they only ever enter the page as text nodes.

const REFRESH_MS = 2000;
const TIMEOUT_MS = 8000;
const ROWS = 50; // devices drawn at a time; those in trouble come first
const NEARLY_SPENT = 0.8; // of a step budget, as in the alert rules

const $ = (id) => document.getElementById(id);
let status = null;
let nodes = []; // [name, phase, km, pu]
let dots = []; // [x, y, node], as last drawn
let heardAt = null;
let rows = ROWS;

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

function number(value, digits = 0, signDisplay = "negative") {
  const format = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay };
  return value == null ? "–" : value.toLocaleString("en", format);
}

function age(seconds) {
  if (seconds == null) return "never";
  if (seconds < 120) return `${number(seconds)} s`;
  return seconds < 7200 ? `${number(seconds / 60)} min` : `${number(seconds / 3600)} h`;
}

function clock(date) {
  const today = date.toDateString() === new Date().toDateString();
  return today ? date.toLocaleTimeString("sv") : date.toLocaleString("sv");
}

const words = (name) => name.replaceAll("_", " ");

function verdict() {
  if (status.stalled) return ["bad", "The control loop has stalled"];
  const control = status.in_control ? "vvcd is in control" : "vvcd is not in control";
  if (!status.estimate) {
    return [status.mode === "off" ? "warn" : "bad", `The feeder is not seen, and ${control}`];
  }
  if (status.estimate.violation_pu > 0) return ["bad", `The feeder is out of band; ${control}`];
  const tone = status.in_control && !status.alarms.length ? "good" : "warn";
  return [tone, `The feeder is in band, and ${control}`];
}

function showVerdict() {
  const [tone, headline] = verdict();
  const speed = status.speed === 1 ? "" : ` · simulated at ${status.speed}×`;
  document.title = `${status.site} · vvcd`;
  $("site").textContent = status.site;
  $("mode").textContent = status.mode;
  $("mode").className = `pill ${status.mode === "auto" ? "good" : "warn"}`;
  $("about").textContent = `${status.strategy}${speed} · last cycle ${age(status.cycle_age_s)} ago`;
  $("verdict").className = tone;
  $("headline").textContent = headline;
  $("summary").textContent = status.summary;
  const alarm = (a) => make("li", "", make("b", "bad", `${words(a.kind)}: `), a.message);
  const rest = status.alarms.length - ROWS;
  $("alarms").replaceChildren(
    ...status.alarms.slice(0, ROWS).map(alarm),
    ...(rest > 0 ? [make("li", "", `and ${number(rest)} more`)] : []),
  );
}

function showFigures() {
  const seen = status.estimate;
  const count = (key) => number(status.devices.filter((device) => device[key]).length);
  const figure = (name, value, note) =>
    make("div", "", make("dt", "", name), make("dd", "value", value), make("dd", "note", note));
  const estimated = (name, describe) => figure(name, ...(seen ? describe() : ["–", "not known"]));
  const voltage = (node) => [`${number(node.pu, 4)} pu`, `at ${node.node}`];
  $("figures").replaceChildren(
    estimated("Lowest voltage", () => voltage(seen.lowest)),
    estimated("Highest voltage", () => voltage(seen.highest)),
    estimated("Load", () => [`${number(seen.load_kw)} kW`, `${number(seen.pv_kw)} kW of PV`]),
    estimated("Loss", () => [`${number(seen.loss_kw, 1)} kW`, "estimated"]),
    estimated("Inverter vars", () => [
      `${number(seen.vars_kvar, 0, "exceptZero")} kvar`,
      `of ${number(-seen.absorb_kvar)} to ${number(seen.inject_kvar, 0, "exceptZero")}`,
    ]),
    figure(
      "Devices up",
      status.stalled ? "–" : count("up"),
      status.stalled ? "not known" : `of ${number(status.devices.length)}; ${count("controlled")} controlled`,
    ),
  );
}

function stateOf(device) {
  if (status.stalled) return ["warn", "not known"];
  if (device.locked_out) return ["bad", "locked out"];
  if (!device.up) return ["bad", "down"];
  if (device.controlled) return ["good", "controlled"];
  return [device.note ? "warn" : "", device.kind === "meter" ? "reading" : "own control"];
}

function budget(used, allowed) {
  const share = allowed ? Math.min(used / allowed, 1) : 1;
  const fill = make("div", share >= 1 ? "bad" : share >= NEARLY_SPENT ? "warn" : "good");
  fill.style.width = `${100 * share}%`;
  return make("td", "", `${number(used)} of ${allowed}`, make("div", "bar", fill));
}

function showTaps() {
  const switched = status.devices.filter((device) => device.steps_per_day != null);
  const position = ({ kind, position }) => {
    if (kind === "capacitor" && position != null) return position ? "closed" : "open";
    return number(position, 0, "exceptZero");
  };
  const row = (device) => {
    const [tone, state] = stateOf(device);
    return make("tr", "",
      make("td", "", device.name, tone === "good" ? "" : make("div", `note ${tone}`, state)),
      make("td", "n", make("b", "", position(device))),
      budget(device.steps_last_hour, device.steps_per_hour),
      budget(device.steps_last_day, device.steps_per_day),
    );
  };
  $("switched").hidden = !switched.length;
  $("taps").replaceChildren(...switched.map(row));
}

function showLatest() {
  const tones = { alarm: "bad", cleared: "good" };
  const line = ({ unix_s, kind, message }) =>
    make("li", "",
      make("time", "", clock(new Date(unix_s * 1000))),
      make("span", tones[kind] ?? "", message),
    );
  const lines = status.latest.map(line).reverse();
  $("latest").replaceChildren(...(lines.length ? lines : [make("li", "soft", "None yet.")]));
}

function showDevices() {
  const wanted = $("filter").value.trim().toLowerCase();
  const urgency = (device) => ({ bad: 0, warn: 1 })[stateOf(device)[0]] ?? 2;
  const matches = (d) => `${d.name} ${words(d.kind)} ${stateOf(d)[1]}`.toLowerCase().includes(wanted);
  const found = status.devices.filter(matches).sort((one, other) => urgency(one) - urgency(other));
  const since = status.cycle_age_s * status.speed;
  const row = (device) =>
    make("tr", "",
      make("td", "", device.name),
      make("td", "wide", words(device.kind)),
      make("td", "", make("span", ...stateOf(device)), make("div", "note", device.note)),
      make("td", "n", age(device.age_s == null ? null : device.age_s + since)),
      make("td", "n", number(device.voltage_pu, 3)),
      ...[device.kw, device.kvar, device.setpoint_kvar].map((v) => make("td", "n wide", number(v, 1))),
    );
  $("devices").replaceChildren(...found.slice(0, rows).map(row));
  $("shown").textContent = `${number(Math.min(rows, found.length))} of ${number(found.length)} shown`;
  $("more").hidden = found.length <= rows;
}

// Round values from low to high, about `count` of them.
function ticks(low, high, count) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power * count >= high - low);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// A canvas, as 8,500 nodes would be too many elements.
function showProfile() {
  const canvas = $("profile");
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  const style = getComputedStyle(canvas);
  const colours = Object.fromEntries(
    ["a", "b", "c", "band", "line", "soft", "good"].map((c) => [c, style.getPropertyValue(`--${c}`)]),
  );
  const low = nodes.reduce((pu, node) => Math.min(pu, node[3]), status.v_min_pu) - 0.012;
  const high = nodes.reduce((pu, node) => Math.max(pu, node[3]), status.v_max_pu) + 0.012;
  const far = nodes.reduce((km, node) => Math.max(km, node[2]), 0) || 1;
  const [left, right, bottom] = [38, width - 22, height - 22];
  const x = (km) => left + 8 + ((right - left - 16) * km) / far;
  const y = (pu) => (bottom * (high - pu)) / (high - low);
  const box = (colour, top, tall) => {
    pen.fillStyle = colours[colour];
    pen.fillRect(left, Math.round(top), right - left, tall);
  };
  const text = (colour, align, ...what) => {
    pen.fillStyle = colours[colour];
    pen.textAlign = align;
    pen.fillText(...what);
  };

  box("band", y(status.v_max_pu), y(status.v_min_pu) - y(status.v_max_pu));
  for (const pu of ticks(low + 0.004, high - 0.004, 7)) {
    box("line", y(pu), 1);
    text("soft", "right", number(pu, 2), left - 6, y(pu));
  }
  for (const [pu, side] of [[status.v_min_pu, 1], [status.v_max_pu, -1]]) {
    box("good", y(pu), 1);
    text("good", "right", `limit ${pu} pu`, right, y(pu) + 10 * side);
  }
  for (const km of nodes.length ? ticks(0, far, width / 90) : []) {
    text("soft", "center", `${+km.toPrecision(3)} km`, x(km), bottom + 13);
  }
  const phases = [...document.querySelectorAll("#phases :checked")].map((input) => input.value);
  const radius = nodes.length > 1500 ? 1.3 : nodes.length > 300 || width < 600 ? 2.4 : 3.6;
  dots = nodes.filter((node) => phases.includes(node[1])).map((n) => [x(n[2]), y(n[3]), n]);
  pen.globalAlpha = 0.8;
  for (const [dotX, dotY, node] of dots) {
    pen.fillStyle = colours[node[1]];
    pen.beginPath();
    pen.arc(dotX, dotY, radius, 0, 2 * Math.PI);
    pen.fill();
  }
  if (!canvas.matches(":hover") || !nodes.length) {
    $("pointed").textContent = nodes.length
      ? `${number(nodes.length)} estimated nodes, by distance from the source. Point at one for its name.`
      : "There is no estimate to draw.";
  }
}

function showPointed({ offsetX, offsetY }) {
  if (!dots.length) return;
  const gap = ([dotX, dotY]) => Math.hypot(dotX - offsetX, dotY - offsetY);
  const [name, phase, km, pu] = dots.reduce((best, dot) => (gap(dot) < gap(best) ? dot : best))[2];
  $("pointed").textContent =
    `${name}: ${number(pu, 4)} pu, phase ${phase.toUpperCase()}, ${number(km, 2)} km from the source`;
}

async function get(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!reply.ok) throw new Error(reply.statusText);
  return reply.json();
}

async function refresh() {
  try {
    [status, nodes] = await Promise.all([get("status.json"), get("profile.json")]);
    heardAt = new Date();
    $("lost").hidden = true;
  } catch {
    const since = heardAt ? ` What you see is from ${clock(heardAt)}.` : "";
    $("lost").textContent = `Lost contact with the daemon.${since} Trying again.`;
    $("lost").hidden = false;
    return;
  } finally {
    setTimeout(refresh, REFRESH_MS);
  }
  for (const show of [showVerdict, showFigures, showProfile, showTaps, showLatest, showDevices]) show();
}

$("filter").addEventListener("input", () => status && showDevices());
$("more").addEventListener("click", () => {
  rows *= 4;
  showDevices();
});
$("phases").addEventListener("change", () => status && showProfile());
$("profile").addEventListener("pointermove", showPointed);
$("profile").addEventListener("pointerdown", showPointed);
addEventListener("resize", () => status && showProfile());
refresh();
