// The lists: taps and capacitors, switches, suspects, decisions and devices.

import { chooseDevice, isChoosable } from "./device.js";
import { advice, doing, inVolts, isAdvising, isStepper, movedBy, order, positionOf, stateOf, stepsToday } from "./states.js";
import { $, age, clock, fill, make, number, say, words } from "./text.js";

const NEARLY_SPENT = 0.8; // of a step budget, as in the alert rules
let rows = 50; // devices drawn; those in trouble come first

export function showMoreDevices() {
  rows *= 4;
}

function budget(used, allowed) {
  if (used == null) return make("td", "", "–");
  const share = allowed ? Math.min(used / allowed, 1) : 1;
  const bar = make("div", share >= 1 ? "bad" : share >= NEARLY_SPENT ? "warn" : "good");
  bar.style.width = `${100 * share}%`;
  return make("td", "budget", `${number(used)} of ${allowed}`, make("div", "bar", bar));
}

const named = (device) =>
  isChoosable(device) ? Object.assign(make("a", "", device.name), { href: "#device" }) : device.name;

export function showTaps({ status }) {
  const steppers = status.devices.filter(isStepper);
  const row = (device) => {
    const [tone, state] = stateOf(device, status);
    const set = device.set_voltage_v == null ? "" : `set to ${inVolts(device.set_voltage_v)}`;
    const note = isAdvising(status) ? `vvcd would ${advice(device)}` : "";
    return make("tr", "",
      make("td", "", named(device), make("div", `note ${tone}`, tone === "good" ? "" : state), make("div", "note", set), make("div", "note", note)),
      make("td", "n", make("b", "", positionOf(device, device.position))),
      make("td", "n", number(status.stalled ? null : stepsToday(device))),
      budget(device.steps_last_hour, device.steps_per_hour),
      budget(device.steps_last_day, device.steps_per_day),
    );
  };
  $("steppers").hidden = !steppers.length;
  fill($("taps"), steppers.map(row));
}

// Those that are out of their normal position, or that report it.
export function showSwitches({ status }) {
  const moved = (each) => each.closed !== each.normally_closed;
  const listed = status.switches.filter((each) => moved(each) || each.known !== "model");
  const how = {
    stated: "stated by an operator",
    inferred: "inferred from the readings",
    assumed: "assumed, as its section is live again",
  };
  const position = (closed) => (closed ? "closed" : "open");
  const row = (each) =>
    make("tr", "",
      make("td", "", each.name),
      make("td", "", make("b", moved(each) ? "warn" : "", position(each.closed))),
      make("td", "", position(each.normally_closed)),
      make("td", "", how[each.known] ?? each.known),
    );
  $("switching").hidden = !listed.length;
  fill($("switches"), listed.sort((one, other) => moved(other) - moved(one)).map(row));
}

export function showSuspects({ status: { suspects } }) {
  const line = ({ element, text, rivals }) =>
    make("li", "", make("b", "", `${element}: `), text, rivals?.length ? ` An error in ${rivals.join(" or ")} would fit too.` : "");
  $("model").hidden = !suspects.length;
  fill($("suspects"), suspects.map(line));
}

const TOPICS = {
  all: () => true,
  moves: (entry) => movedBy(entry).length,
  news: ({ kind }) => kind !== "decision",
};

export function showLatest({ status }) {
  const tones = { alarm: "bad", cleared: "good" };
  const line = ({ unix_s, kind, message }) =>
    make("li", "",
      make("time", "", clock(new Date(unix_s * 1000))),
      make("span", tones[kind] ?? "", message),
    );
  const lines = status.latest.filter(TOPICS[$("topic").value]).map(line).reverse();
  fill($("latest"), lines.length ? lines : [make("li", "soft", "None yet.")]);
}

export function showDevices({ status }) {
  const wanted = $("filter").value.trim().toLowerCase();
  const urgency = (device) => ({ bad: 0, warn: 1 })[stateOf(device, status)[0]] ?? 2;
  const matches = (d) => `${d.name} ${words(d.kind)} ${stateOf(d, status)[1]}`.toLowerCase().includes(wanted);
  const found = status.devices.filter(matches).sort((one, other) => urgency(one) - urgency(other));
  const since = status.cycle_age_s * status.speed;
  const advising = isAdvising(status);
  const row = (device) =>
    make("tr", "",
      make("td", "", named(device)),
      make("td", "wide", words(device.kind)),
      make("td", "", make("span", ...stateOf(device, status)), make("div", "note", device.note)),
      make("td", "n wide", status.stalled ? "–" : age(device.age_s == null ? null : device.age_s + since)),
      make("td", "n wide", number(device.voltage_pu, 3)),
      make("td", "n wide", number(device.kw, 1)),
      make("td", "n", doing(device)),
      make("td", "", advising ? advice(device) : order(device)),
    );
  say("orders", advising ? "vvcd would" : "Order from vvcd");
  fill($("devices"), found.slice(0, rows).map(row));
  say("shown", `${number(Math.min(rows, found.length))} of ${number(found.length)} shown`);
  $("more").hidden = found.length <= rows;
}

for (const table of [$("taps"), $("devices")]) {
  table.addEventListener("click", ({ target }) => target.matches("a") && chooseDevice(target.textContent));
}
