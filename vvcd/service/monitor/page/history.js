// The last 24 hours: one panel above another, on one time axis.

import { Sheet, extent, grid, nearest, onPoint, scale, voltageGrid } from "./canvas.js";
import { $, age, clock, number, signed, words } from "./text.js";

const HOUR_S = 3600;
const SPANS_H = [1, 3, 6, 12, 24]; // a young history takes the shortest that holds it
const TICKS_H = [1 / 6, 0.25, 0.5, 1, 2, 3, 6, 12];
const COLOURS = ["a", "b", "c", "d", "e", "f", "g", "soft"];
const ROW = 18; // pixels for a line of text, or a lane

let seen = null;
let x = null;
let pointedS = null;

export function showHistory(now = seen) {
  seen = now;
  const { status, history: { now_s, minutes } } = seen;
  const keptH = minutes.length ? ((now_s - minutes[0].unix_s) * status.speed) / HOUR_S : 0;
  const spanH = SPANS_H.find((hours) => hours >= keptH) ?? SPANS_H.at(-1);
  const canvas = $("history");
  x = scale(now_s - (spanH * HOUR_S) / status.speed, now_s, 50, canvas.clientWidth - 4);

  const [panels, lanes] = [listPanels(), listLanes()];
  const tall = panels.reduce((sum, panel) => sum + panel.tall + ROW + 12, 0) + (lanes.length + 1) * ROW + 6;
  canvas.style.height = `${tall}px`;
  const sheet = new Sheet(canvas);
  const runs = unbroken();
  let top = 0;
  for (const panel of panels) {
    drawPanel(sheet, panel, runs, top);
    top += ROW + panel.tall + 12;
  }
  lanes.forEach((lane, row) => drawLane(sheet, lane, runs, top + row * ROW));
  drawTimes(sheet, spanH);

  const minute = pointedS && nearest(minutes, ({ unix_s }) => Math.abs(unix_s - pointedS));
  if (minute) sheet.box("ink", x(minute.unix_s), ROW, 1, tall - 2 * ROW);
  $("history-note").textContent = minute ? describe(minute) : caption(spanH);
}

function listPanels() {
  const { status, history: { minutes } } = seen;
  const series = (colour, name, key) => ({ colour, name, value: (minute) => minute[key] });
  const steppers = status.devices.filter((device) => device.steps_per_day != null);
  const positions = steppers.map(({ name }, i) => ({
    colour: COLOURS[i % COLOURS.length],
    name,
    value: (minute) => (Object.hasOwn(minute.positions, name) ? minute.positions[name] : null),
  }));
  const limited = minutes.some((minute) => minute.curtailed_kw > 0);
  return [
    {
      title: "Voltage, pu",
      tall: 130,
      isVoltage: true,
      series: [series("v7", "highest", "highest_pu"), series("v1", "lowest", "lowest_pu")],
    },
    {
      title: "kW and kvar",
      tall: 100,
      series: [
        series("soft", "load", "load_kw"),
        series("b", "PV", "pv_kw"),
        series("c", "inverter vars", "vars_kvar"),
        ...(limited ? [series("bad", "curtailed", "curtailed_kw")] : []),
      ],
    },
    ...(positions.length ? [{ title: "Taps", tall: 84, stepped: true, series: positions }] : []),
  ];
}

// A lane is a name, a colour, and whether it holds in a minute.
function listLanes() {
  const kinds = new Set(seen.history.minutes.flatMap((minute) => Object.keys(minute.alarms)));
  const outOfBand = (minute) => minute.out_of_band || "out_of_band" in minute.alarms;
  const switched = (minute) => minute.switched.length;
  kinds.delete("out_of_band");
  return [
    ["in control", "held", (minute) => minute.in_control],
    ["out of band", "alarm", outOfBand],
    ...(seen.history.minutes.some(switched) ? [["switched", "moved", switched]] : []),
    ...[...kinds].sort().map((kind) => [`alarm: ${words(kind)}`, "alarm", (minute) => kind in minute.alarms]),
  ];
}

// The minutes, cut where the daemon was not running.
function unbroken() {
  const { status: { poll_s, speed }, history: { minutes } } = seen;
  const gapS = Math.max((2 * Math.max(poll_s, 60) + 30) / speed, 2);
  return split(minutes, (minute, i) => i && minute.unix_s - minutes[i - 1].unix_s > gapS);
}

function split(items, startsAnew) {
  const parts = [[]];
  items.forEach((item, i) => (startsAnew(item, i) ? parts.push([item]) : parts.at(-1).push(item)));
  return parts;
}

// The stretches of the runs in which `holds` is true.
const stretches = (runs, holds) =>
  runs
    .flatMap((run) => split(run, (minute) => !holds(minute)))
    .map((part) => part.filter(holds))
    .filter((part) => part.length);

function drawPanel(sheet, { title, tall, series, isVoltage, stepped }, runs, top) {
  const { status, history: { minutes } } = seen;
  const values = series.flatMap(({ value }) => minutes.map(value));
  const [low, high] = extent([...values, ...(isVoltage ? [status.v_min_pu, status.v_max_pu] : [0, 1])]);
  const pad = 0.1 * (high - low);
  const y = scale(low - pad, high + pad, top + ROW + tall, top + ROW + 4);
  if (isVoltage) voltageGrid(sheet, x, y, status);
  else grid(sheet, x, y, number, 1);
  drawTitle(sheet, title, series, top + ROW / 2);
  for (const { colour, value } of series) {
    const lines = stretches(runs, (minute) => value(minute) != null)
      .map((part) => part.map((minute) => [x(minute.unix_s), y(value(minute))]))
      .map((line) => (stepped ? line.flatMap(([at, up], i) => [[at, line[Math.max(i - 1, 0)][1]], [at, up]]) : line));
    sheet.lines(colour, lines, { width: 1.3 });
  }
}

// The title, and the series' names in their colours as far as they fit.
function drawTitle(sheet, title, series, y) {
  let left = 0;
  for (const { colour, name } of [{ colour: "ink", name: title }, ...series]) {
    const wide = sheet.pen.measureText(name).width;
    if (left + wide > sheet.width - 14) return sheet.text("soft", "left", "…", left, y);
    sheet.text(colour, "left", name, left, y);
    left += wide + 12;
  }
}

function drawLane(sheet, [name, colour, holds], runs, top) {
  const minuteS = 60 / seen.status.speed;
  sheet.box("page", x.from, top, x.to - x.from, ROW - 2);
  for (const part of stretches(runs, holds)) {
    const [start, end] = [x(part[0].unix_s), Math.min(x(part.at(-1).unix_s + minuteS), x.to)];
    sheet.box(colour, start, top, Math.max(end - start, 2), ROW - 2);
  }
  sheet.pen.textAlign = "left";
  sheet.pen.fillStyle = sheet.colour("ink");
  sheet.pen.fillText(name, x.from + 5, top + ROW / 2);
}

// Times of day; or, under a simulator's fast clock, simulated time before now.
function drawTimes(sheet, spanH) {
  const { speed } = seen.status;
  const stepS = HOUR_S * (TICKS_H.find((hours) => (hours / spanH) * (x.to - x.from) > 75) ?? 24);
  const localS = x.high - 60 * new Date().getTimezoneOffset();
  for (let agoS = speed === 1 ? localS % stepS : 0; agoS <= spanH * HOUR_S; agoS += stepS) {
    const atS = x.high - agoS / speed;
    const ofDay = new Date(Math.round(atS) * 1000).toLocaleTimeString("sv", { timeStyle: "short" });
    const label = speed === 1 ? ofDay : agoS ? `−${spanH > 3 ? `${agoS / HOUR_S} h` : `${agoS / 60} min`}` : "now";
    sheet.box("soft", x(atS) - 0.5, sheet.height - ROW - 5, 1, 4);
    sheet.text("soft", "center", label, Math.min(x(atS), sheet.width - 18), sheet.height - ROW / 2);
  }
}

function caption(spanH) {
  const young = spanH < 24 ? "The axis grows to 24 hours as the history does. " : "";
  return `${young}Point at a time for its values.`;
}

function describe(minute) {
  const { status: { speed }, history: { now_s } } = seen;
  const when = speed === 1 ? clock(new Date(minute.unix_s * 1000)).slice(0, -3) : `${age((now_s - minute.unix_s) * speed)} ago`;
  const volts = `${number(minute.lowest_pu, 3)} to ${number(minute.highest_pu, 3)} pu`;
  return [
    `${when}: ${minute.lowest_pu == null ? "not seen" : volts}`,
    `PV ${number(minute.pv_kw)} kW, ${signed(minute.vars_kvar)} kvar`,
    minute.switched.length && `switched: ${minute.switched.join(", ")}`,
    ...Object.entries(minute.alarms).map(([kind, subject]) => words(kind) + (subject && `: ${subject}`)),
    Object.entries(minute.positions).map(([name, position]) => `${name} ${signed(position)}`).join(", "),
  ].filter(Boolean).join(" · ");
}

onPoint($("history"), (event) => {
  if (!seen) return;
  pointedS = event && x.low + ((event.offsetX - x.from) / (x.to - x.from)) * (x.high - x.low);
  showHistory();
});
