// The last 24 hours: one panel above another, on one time axis.

import { Sheet, extent, grid, nearest, onKeys, onPoint, scale, voltageGrid } from "./canvas.js";
import { isStepper } from "./states.js";
import { $, age, clock, number, say, signed, words } from "./text.js";

const HOUR_S = 3600;
const SPANS_H = [1, 3, 6, 12, 24]; // a young history takes the shortest that holds it
const TICKS_H = [1 / 6, 0.25, 0.5, 1, 2, 3, 6, 12];
const COLOURS = ["a", "b", "c", "d", "e", "f", "g", "soft"];
const THINNEST = 3; // pixels for anything in a lane, however short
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

  const [panels, lanes, runs] = [listPanels(), listLanes(), unbroken()];
  if (runs.length > 1) lanes.splice(1, 0, ["not running", "stopped"]);
  const tall = panels.reduce((sum, panel) => sum + panel.tall + ROW + 12, 0) + (lanes.length + 1) * ROW + 6;
  canvas.style.height = `${tall}px`;
  const sheet = new Sheet(canvas);
  let top = 0;
  for (const panel of panels) {
    drawPanel(sheet, panel, runs, top);
    top += ROW + panel.tall + 12;
  }
  drawLanes(sheet, lanes, runs, top);
  drawTimes(sheet, spanH);

  const minute = pointedS && nearest(minutes, ({ unix_s }) => Math.abs(unix_s - pointedS));
  if (minute) sheet.box("ink", x(minute.unix_s), ROW, 1, tall - 2 * ROW);
  say("history-note", minute ? describe(minute) : caption(spanH));
}

function listPanels() {
  const { status, history: { minutes } } = seen;
  const series = (colour, name, key) => ({ colour, name, value: (minute) => minute[key] });
  const steppers = status.devices.filter(isStepper);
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
  const isOff = (minute) => minute.off_day;
  kinds.delete("out_of_band");
  return [
    ["in control", "held", (minute) => minute.in_control],
    ...(seen.history.minutes.some(isOff) ? [["off day", "planned", isOff]] : []),
    ["out of band", "alarm", outOfBand],
    ...(seen.history.minutes.some(switched) ? [["switched", "moved", switched]] : []),
    ...[...kinds].sort().map((kind) => [`alarm: ${words(kind)}`, "alarm", (minute) => kind in minute.alarms]),
  ];
}

// The minutes, cut where the daemon was not running.
function unbroken() {
  const { minutes } = seen.history;
  return split(minutes, (minute, i) => i && isStopBetween(minutes[i - 1], minute));
}

// One run has one entry for each minute, and no more than a late poll between two of them.
function isStopBetween(before, after) {
  const { poll_s, speed } = seen.status;
  const minuteOf = ({ unix_s }) => Math.floor((unix_s * speed) / 60);
  if (before.until_unix_s == null) {
    return after.unix_s - before.unix_s > Math.max((2 * Math.max(poll_s, 60) + 30) / speed, 2);
  }
  const pollS = poll_s / speed;
  return minuteOf(before) === minuteOf(after) || after.unix_s - before.until_unix_s > pollS + Math.max(pollS / 2, 2);
}

// An older release's entries do not say when they end.
const endOf = ({ unix_s, until_unix_s }) => until_unix_s ?? unix_s + 60 / seen.status.speed;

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

// A stop has a lane of its own, and cuts through the others however short it was.
function drawLanes(sheet, lanes, runs, top) {
  const pollS = seen.status.poll_s / seen.status.speed;
  const stops = runs.slice(1).map((run, i) => [endOf(runs[i].at(-1)), run[0].unix_s]);
  const paint = (colour, spans, row) => {
    for (const [startS, endS] of spans) {
      const [start, end] = [Math.floor(x(startS)), Math.min(x(endS), x.to)];
      sheet.box(colour, start, top + row * ROW, Math.max(end - start, THINNEST), ROW - 2);
    }
  };
  lanes.forEach(([name, colour, holds], row) => {
    paint("page", [[x.low, x.high]], row);
    if (holds) paint(colour, stretches(runs, holds).map((part) => [part[0].unix_s, endOf(part.at(-1)) + pollS]), row);
    paint(holds ? "page" : colour, stops, row);
    sheet.pen.textAlign = "left";
    sheet.pen.fillStyle = sheet.colour("ink");
    sheet.pen.fillText(name, x.from + 5, top + (row + 0.5) * ROW);
  });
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
  return `${young}Point at a time, or use the arrow keys.`;
}

function describe(minute) {
  const { status: { speed }, history: { now_s } } = seen;
  const when = speed === 1 ? clock(new Date(minute.unix_s * 1000)).slice(0, -3) : `${age((now_s - minute.unix_s) * speed)} ago`;
  const volts = `${number(minute.lowest_pu, 3)} to ${number(minute.highest_pu, 3)} pu`;
  return [
    `${when}: ${minute.lowest_pu == null ? "not seen" : volts}`,
    minute.in_control ? "in control" : minute.off_day ? "off day" : "not in control",
    `PV ${number(minute.pv_kw)} kW, ${signed(minute.vars_kvar)} kvar`,
    minute.switched.length && `switched: ${minute.switched.join(", ")}`,
    ...Object.entries(minute.alarms).map(([kind, subject]) => words(kind) + (subject && `: ${subject}`)),
    Object.entries(minute.positions).map(([name, position]) => `${name} ${signed(position)}`).join(", "),
  ].filter(Boolean).join(" · ");
}

function point(atS) {
  pointedS = atS;
  if (seen) showHistory();
}

const times = () => seen?.history.minutes.map(({ unix_s }) => unix_s) ?? [];

onPoint($("history"), (event) => point(x && event && x.low + ((event.offsetX - x.from) / (x.to - x.from)) * (x.high - x.low)));
onKeys($("history"), times, () => pointedS, point);
