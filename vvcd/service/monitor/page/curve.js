// One inverter's volt-var curve, and where on it the inverter stands.

import { Sheet, extent, grid, nearest, scale, ticks } from "./canvas.js";
import { $, keys, make, number, signed, stateOf } from "./text.js";

const chooser = $("chosen");
let seen = null;

export const chosenInverter = () => chooser.value;

export function chooseInverter(name) {
  chooser.value = name;
  chooser.dispatchEvent(new Event("change"));
}

export function showCurve(now = seen) {
  seen = now;
  const inverters = seen.status.devices.filter(({ kind }) => kind === "inverter");
  $("inverter").hidden = !inverters.length;
  if (!inverters.length) return;
  offer(inverters);
  const inverter = inverters.find(({ name }) => name === chooser.value);
  const curves = listCurves(inverter);
  draw(inverter, curves);
  $("curve-keys").replaceChildren(...keys(curves.map(({ colour, name }) => [colour, name])));
  $("curve-facts").replaceChildren(
    ...listFacts(inverter).flatMap(([name, fact]) => [make("dt", "", name), make("dd", "", fact)]),
  );
}

// The list is left alone unless the site has changed, as the operator may have it open.
function offer(inverters) {
  const names = inverters.map(({ name }) => name);
  if (String(names) === String([...chooser.options].map((option) => option.value))) return;
  chooser.replaceChildren(...names.map((name) => new Option(name, name)));
  chooser.value = nearest(inverters, ({ kw }) => -(kw ?? 0)).name; // the one that gives the most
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
  const atPu = status.stalled ? null : (inverter.curve_voltage_pu ?? inverter.voltage_pu);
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

function listFacts(inverter) {
  const { kw, kvar, limit_kw, note, curves_last_hour, curves_per_hour, curves_last_day, curves_per_day } = inverter;
  const atPu = inverter.curve_voltage_pu ?? inverter.voltage_pu;
  const state = stateOf(inverter, seen.status)[1];
  const budget = `${curves_last_hour} of ${curves_per_hour} this hour, ${curves_last_day} of ${curves_per_day} in 24 h`;
  return [
    ["State", note ? `${state}: ${note}` : state],
    ["Now", kvar != null && !seen.status.stalled && `${signed(kvar, 1)} kvar at ${number(atPu, 3)} pu, ${number(kw, 1)} kW`],
    ["Limit", limit_kw != null && `${number(limit_kw, 1)} kW`],
    ["Curves", inverter.why_no_curves ? `none, as ${inverter.why_no_curves}` : curves_per_day != null && budget],
  ].filter(([, fact]) => fact);
}
