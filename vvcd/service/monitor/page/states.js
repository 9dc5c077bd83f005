// A device in words: its state, what it does, and what vvcd asks of it or would ask.

import { number, signed } from "./text.js";

export const isStepper = (device) => device.steps_per_day != null;
export const isAdvising = (status) => !status.stalled && (status.mode === "advisory" || status.off_day);
export const stepsToday = (device) => device.steps_last_day + device.own_steps_last_day;

// Its tone, and its state in a word or two.
export function stateOf(device, status) {
  if (status.stalled) return ["warn", "not known"];
  if (device.tag) return ["warn", "tagged"];
  if (device.locked_out) return ["bad", "locked out"];
  if (device.dead) return ["warn", "dead"];
  if (!device.up) return ["bad", "down"];
  if (device.kept_off_s) return ["warn", "moved by hand"];
  if (device.out_of_curves) return ["warn", "out of curves"];
  if (device.controlled) return ["good", "controlled"];
  if (device.closed != null) return ["", device.closed ? "closed" : "open"];
  return [device.note ? "warn" : "", device.watch_only ? "reading" : "own control"];
}

export function positionOf({ kind }, position) {
  if (kind === "capacitor" && position != null) return position ? "closed" : "open";
  return signed(position);
}

const listed = (...parts) => parts.filter(Boolean).join(", ");
const inKvar = (value) => value != null && `${signed(value, 1)} kvar`;
const atMost = (kw) => kw != null && `at most ${number(kw, 1)} kW`;
export const inVolts = (value) => `${number(value, 1)} V`;

export function doing(device) {
  const { position, set_voltage_v: set, kvar } = device;
  if (position == null) return inKvar(kvar) || "–";
  return listed(`${device.kind === "capacitor" ? "" : "tap "}${positionOf(device, position)}`, set != null && inVolts(set));
}

export function order(device) {
  const { controlled, curve, setpoint_kvar, limit_kw, set_voltage_v: set } = device;
  if (isStepper(device)) return controlled ? (set == null ? "hold" : `set to ${inVolts(set)}`) : "–";
  return listed(curve ? "curve" : inKvar(setpoint_kvar), atMost(limit_kw)) || "–";
}

export function wouldMove(device) {
  const { advised_position: to, advised_set_voltage_v: volts } = device;
  return (to != null && to !== device.position) || (volts != null && volts !== device.set_voltage_v);
}

export function advice(device) {
  const { advised_position: to, advised_set_voltage_v: volts, advised_curve: curve } = device;
  if (device.watch_only) return "–";
  if (volts != null) return `${wouldMove(device) ? "set it to" : "keep"} ${inVolts(volts)}`;
  if (to != null && !wouldMove(device)) return "hold it there";
  if (to != null) return device.kind === "capacitor" ? `${to ? "close" : "open"} it` : `move it to ${signed(to)}`;
  const atPu = device.curve_voltage_pu ?? device.voltage_pu;
  const vars = curve ? listed("a curve", atPu != null && `${inKvar(kvarAt(curve, atPu))} at this voltage`) : inKvar(device.advised_kvar);
  const asked = listed(vars, atMost(device.advised_limit_kw));
  return asked ? `ask for ${asked}` : "leave it alone";
}

function kvarAt({ volts_pu, kvar }, pu) {
  const i = volts_pu.findIndex((corner) => corner > pu);
  if (i <= 0) return i ? kvar.at(-1) : kvar[0];
  return kvar[i - 1] + ((kvar[i] - kvar[i - 1]) * (pu - volts_pu[i - 1])) / (volts_pu[i] - volts_pu[i - 1]);
}

// The steppers that a decision moves, or would move.
export const movedBy = ({ data }) => Object.keys({ ...data.targets, ...data.set_voltages });
