// One device: an inverter with its volt-var curve, or a tap changer or capacitor with its steps.

import { Sheet, extent, grid, nearest, scale, ticks } from "./canvas.js";
import { advice, inVolts, isAdvising, isStepper, movedBy, positionOf, stateOf, stepsToday } from "./states.js";
import { $, age, clock, fill, keys, make, number, signed, words } from "./text.js";

const MOVERS = { vvcd: "by vvcd", own_control: "by its own control", hand: "by someone else" };

const chooser = $("chosen");
let seen = null;

export const isChoosable = (device) => device.kind === "inverter" || isStepper(device);
export const chosenDevice = () => chooser.value;

export function chooseDevice(name) {
  chooser.value = name;
  chooser.dispatchEvent(new Event("change"));
}

export function showDevice(now = seen) {
  seen = now;
  const { status } = seen;
  const devices = status.devices.filter(isChoosable);
  $("device").hidden = !devices.length;
  if (!devices.length) return;
  offer(devices);
  const device = devices.find(({ name }) => name === chooser.value);
  const curves = listCurves(device);
  const state = stateOf(device, status)[1];
  const facts = [
    ["State", device.tag ? device.note : [state, device.note].filter(Boolean).join(": ")],
    ...(status.stalled ? [] : isStepper(device) ? stepperFacts(device) : inverterFacts(device, curves)),
    ["vvcd would", isAdvising(status) && advice(device)],
  ];
  $("device-kind").textContent = words(device.kind);
  fill($("facts"), facts.flatMap(([name, fact]) => (fact ? [make("dt", "", name), make("dd", "", fact)] : [])));
  fill($("curve-keys"), keys(curves.map(({ colour, name }) => [colour, name])));
  $("curve").hidden = !curves.length;
  if (curves.length) draw(device, curves);
}

// The list is left alone unless the site has changed, as the operator may have it open.
function offer(devices) {
  const names = devices.map(({ name }) => name);
  if (String(names) === String([...chooser.options].map((option) => option.value))) return;
  chooser.replaceChildren(...names.map((name) => new Option(name, name)));
  chooser.value = nearest(devices, ({ kw }) => -(kw ?? -1)).name; // the inverter that gives the most
}

// The one in force comes last, and is drawn boldest.
function listCurves({ curve, own_curve, advised_curve, setpoint_kvar }) {
  const fixed = setpoint_kvar != null && !curve && { volts_pu: [1], kvar: [setpoint_kvar] };
  return [
    { points: own_curve, name: "its own curve", colour: "soft", aside: curve || fixed },
    { points: advised_curve, name: "advised", colour: "b", aside: true },
    { points: fixed, name: "fixed vars from vvcd", colour: "a" },
    { points: curve, name: "curve from vvcd", colour: "a" },
  ].filter(({ points }) => points);
}

function draw(inverter, curves) {
  const { status } = seen;
  const sheet = new Sheet($("curve"));
  const atPu = inverter.curve_voltage_pu ?? inverter.voltage_pu;
  const all = (key) => curves.flatMap(({ points }) => points[key]);
  const reach = Math.max(...[...all("kvar"), inverter.kvar ?? 0].map(Math.abs), 1) * 1.2;
  const volts = [status.v_min_pu, status.v_max_pu, atPu, ...all("volts_pu")];
  const x = scale(...extent(volts, 0.015), 46, sheet.width - 4);
  const y = scale(-reach, reach, sheet.height - 22, 0);

  sheet.box("band", x(status.v_min_pu), 0, x(status.v_max_pu) - x(status.v_min_pu), y.from);
  grid(sheet, x, y, signed, 1);
  for (const pu of ticks(x, 44, 0.01).filter((pu) => x(pu) < x.to - 14)) {
    sheet.text("soft", "center", pu.toFixed(2), x(pu), y.from + 13);
  }
  sheet.text("soft", "right", "kvar", x.to, 8);
  sheet.text("soft", "left", "pu", x.from, y.from - 8);
  for (const { points: { volts_pu, kvar }, colour, aside } of curves) {
    const corners = volts_pu.map((pu, i) => [x(pu), y(kvar[i])]);
    const line = [[x.from, y(kvar[0])], ...corners, [x.to, y(kvar.at(-1))]];
    sheet.lines(colour, [line], aside ? { dash: [4, 5] } : { width: 2.5 });
  }
  if (atPu != null && inverter.kvar != null) sheet.mark([x(atPu), y(inverter.kvar)], 6, "sun", "ink");
}

function inverterFacts(inverter, curves) {
  const { kw, kvar, limit_kw, curves_last_hour, curves_per_hour, curves_last_day, curves_per_day } = inverter;
  const atPu = inverter.curve_voltage_pu ?? inverter.voltage_pu;
  const budget = `${curves_last_hour} of ${curves_per_hour} this hour, ${curves_last_day} of ${curves_per_day} in 24 h`;
  const { volts_pu = [], kvar: given } = curves.at(-1)?.points ?? {};
  const corners = volts_pu.map((pu, i) => `${signed(given[i])} at ${number(pu, 3)}`);
  return [
    ["Now", kvar != null && `${signed(kvar, 1)} kvar at ${number(atPu, 3)} pu, ${number(kw, 1)} kW`],
    ["Limit", limit_kw != null && `${number(limit_kw, 1)} kW`],
    ["Curves", inverter.why_no_curves ? `none, as ${inverter.why_no_curves}` : curves_per_day != null && budget],
    ["kvar at pu", corners.length > 1 && corners.join(", ")],
  ];
}

function stepperFacts(stepper) {
  const { name, controlled, moved_by, moved_age_s, set_voltage_v: set, own_set_voltage_v: own } = stepper;
  const { latest, cycle_age_s, speed } = seen.status;
  const decision = moved_by === "vvcd" && latest.findLast((entry) => !entry.data.advice && movedBy(entry).includes(name));
  const master = !controlled ? "its own control" : set == null ? "vvcd, step by step" : "its own control, at vvcd's set voltage";
  const changes = `${stepper.set_voltages_last_day} of ${stepper.set_voltages_per_day} changes in 24 h`;
  const shares = `${stepper.steps_last_day} for vvcd, ${stepper.own_steps_last_day} on its own control or by hand`;
  return [
    ["Position", stepper.position != null && positionOf(stepper, stepper.position)],
    ["Voltage", stepper.voltage_pu != null && `${number(stepper.voltage_pu, 3)} pu`],
    ["Run by", stepper.up && master],
    ["Set voltage", set != null && `${inVolts(set)}; its owner's is ${inVolts(own)}; ${changes}`],
    ["Steps in 24 h", `${stepsToday(stepper)} (${shares})`],
    ["Last moved", moved_by ? `${age(moved_age_s + cycle_age_s * speed)} ago, ${MOVERS[moved_by]}` : "vvcd has not seen it move"],
    ["Why", decision && `${clock(new Date(decision.unix_s * 1000))}. ${decision.message}`],
  ];
}
