// The feeder from above, coloured by voltage, with its devices and switches.

import { Sheet, addTo, extent, gapTo, nearest, onKeys, onPoint } from "./canvas.js";
import { chooseDevice, chosenDevice, isChoosable } from "./device.js";
import { chosenPhases } from "./profile.js";
import { isStepper, positionOf, stateOf, stepsToday } from "./states.js";
import { $, counted, number, say, words } from "./text.js";

const SHADES = 7; // --v1 to --v7 span the band
const MARGIN = 26; // pixels around the feeder
const LONGEST_STEP = 90; // pixels between a diagram's buses
const CROWD = 150; // inverters in sight, beyond which only those in trouble are marked
const MAX_ZOOM = 256;
// Corners, their turn, radius and fill. The legend in page.html has the same shapes.
const MARKS = {
  source: [4, 0.5, 9, "ink"],
  tap_changer: [4, 0, 7.5, "ink"],
  capacitor: [3, 0, 7, "ink"],
  meter: [0, 0, 3.5, "ink"],
  inverter: [0, 0, 4, "sun"],
  switch: [4, 0.5, 6, "soft"],
};

const canvas = $("map");
let seen = null;
let view = { zoom: 1, x: 0, y: 0 }; // x and y shift the whole feeder, in pixels at zoom 1
let places = []; // of each bus, as last drawn
let marks = [];
let pointed = null; // a bus

export function showMap(now = seen) {
  seen = now;
  canvas.classList.toggle("geographic", !seen.map.diagram);
  const sheet = new Sheet(canvas);
  places = project(sheet);
  const buses = judgeBuses();
  drawLinks(sheet, buses);
  marks = listMarks(sheet);
  drawMarks(sheet);
  drawLabels(sheet, drawExtremes(sheet));
  if (places[pointed]) sheet.mark(places[pointed], 11, null, "ink");
  say("map-note", places[pointed] ? describe(pointed) : caption());
  $("scale-low").textContent = seen.status.v_min_pu;
  $("scale-high").textContent = `${seen.status.v_max_pu} pu`;
  canvas.classList.toggle("zoomed", view.zoom > 1);
  for (const key of document.querySelectorAll("#map-keys [data-kind]")) {
    const { kind } = key.dataset;
    key.hidden = !(kind === "dead" ? buses.some((bus) => bus.dead) : marks.some((m) => m.kind === kind));
  }
}

function project({ width, height }) {
  const { diagram, buses } = seen.map;
  const [wide, tall] = [extent(buses.x)[1], extent(buses.y)[1]];
  const fit = [(width - 2 * MARGIN) / wide, (height - 2 * MARGIN) / tall];
  const [perX, perY] = fit.map((each) => (diagram ? Math.min(each, LONGEST_STEP) : Math.min(...fit)));
  return buses.x.map((x, bus) => [
    width / 2 + view.zoom * (view.x + perX * (x - wide / 2)),
    height / 2 + view.zoom * (view.y - perY * (buses.y[bus] - tall / 2)),
  ]);
}

// Each bus takes the colour of its node that is nearest to a limit. `level` is 0 to 1 in band.
function judgeBuses() {
  const { pu, map: { buses, nodes } } = seen;
  const phases = chosenPhases();
  const judged = buses.name.map(() => ({ level: null, dead: true, nodes: 0 }));
  nodes.bus.forEach((index, node) => {
    const bus = judged[index];
    bus.dead &&= !nodes.live[node];
    bus.nodes += nodes.low_voltage[node] ? 0 : 1;
    if (pu[node] == null || nodes.low_pu[node] == null || !phases.includes(nodes.phase[node])) return;
    const level = (pu[node] - nodes.low_pu[node]) / (nodes.high_pu[node] - nodes.low_pu[node]);
    if (bus.level == null || Math.abs(level - 0.5) > Math.abs(bus.level - 0.5)) bus.level = level;
  });
  return judged;
}

function shade({ level, dead }) {
  const slack = 0.001; // as the daemon's own: a node this close to a limit is not beyond it
  if (dead) return "dead";
  if (level == null) return "unknown";
  if (level < -slack) return "under";
  if (level > 1 + slack) return "over";
  return `v${Math.min(Math.max(Math.ceil(level * SHADES), 1), SHADES)}`;
}

// In a diagram a lateral leaves at a right angle.
function route(from, to) {
  const [start, end] = [places[from], places[to]];
  return seen.map.diagram ? [start, [start[0], end[1]], end] : [start, end];
}

// A tie in a diagram runs between the rows, so that it hides no line.
function routeOf({ ends: [from, to], normally_closed }) {
  if (normally_closed || !seen.map.diagram) return route(from, to);
  const [start, end] = [places[from], places[to]];
  const y = start[1] + (end[1] > start[1] ? 1 : -1) * Math.min(Math.abs(end[1] - start[1]) / 2 || 14, 22);
  return [start, [start[0], y], [end[0], y], end];
}

function drawLinks(sheet, buses) {
  const { links, switches } = seen.map;
  const thin = Math.min(Math.max(18 * Math.sqrt(view.zoom / buses.length), 1.2), 2.5);
  const strokes = new Map();
  const add = (line, bus) => addTo(strokes, `${shade(bus)} ${bus.nodes >= 3 ? 2 * thin : thin}`, line);
  for (const [from, to] of links) add(route(from, to), buses[to]);
  for (const each of switches.filter((each) => each.closed)) add(routeOf(each), buses[each.ends[1]]);
  const open = switches.filter((each) => !each.closed).map(routeOf);
  sheet.lines("soft", open, { width: 1, dash: [2, 4] });
  // The nearer to a limit, the later it is drawn, so that trouble is never covered.
  const order = ["unknown", "dead", "v4", "v3", "v5", "v2", "v6", "v1", "v7", "under", "over"];
  const rank = ([style]) => order.indexOf(style.split(" ")[0]);
  for (const [style, lines] of [...strokes].sort((one, other) => rank(one) - rank(other))) {
    const [colour, width] = style.split(" ");
    if (colour === "under" || colour === "over") sheet.lines(colour, lines, { width: +width + 7, alpha: 0.25 });
    sheet.lines(colour, lines, { width: +width, dash: colour === "dead" ? [1, 2 * width] : [] });
  }
}

// One mark for each kind of device at a bus, and one for each switch.
function listMarks({ width, height }) {
  const { status, map } = seen;
  const bus = new Map(map.devices);
  const alike = new Map();
  for (const device of status.devices.filter(({ name }) => bus.has(name))) {
    addTo(alike, `${device.kind} ${bus.get(device.name)}`, device);
  }
  const ofDevices = [...alike.values()].map((devices) => ({
    kind: devices[0].kind,
    bus: bus.get(devices[0].name),
    place: places[bus.get(devices[0].name)],
    devices,
    label: devices.map(({ name }) => name).sort()[0] + (devices.length > 1 ? ` (${devices.length})` : ""),
    fill: devices.some((d) => stateOf(d, status)[0] === "bad") ? "bad" : devices[0].dead ? "dead" : null,
    chosen: devices.some(({ name }) => name === chosenDevice()),
  }));
  const ofSwitches = (status.stalled ? [] : map.switches).map((each) => {
    const line = routeOf(each);
    const [start, end] = line.slice(line.length > 2 ? 1 : 0);
    const moved = each.closed !== each.normally_closed;
    return {
      kind: "switch",
      bus: each.ends[1],
      place: [(start[0] + end[0]) / 2, (start[1] + end[1]) / 2],
      label: moved ? `${each.name} ${each.closed ? "closed" : "open"}` : each.name,
      fill: each.closed ? (moved ? "warn" : null) : "card",
      edge: moved ? "warn" : each.closed ? null : "soft",
      moved,
    };
  });
  const source = { kind: "source", bus: map.source, place: places[map.source], label: "source" };
  const inSight = ({ place: [x, y] }) => x > 0 && x < width && y > 0 && y < height;
  const all = [source, ...ofSwitches, ...ofDevices].filter(inSight);
  const crowded = all.filter(({ kind }) => kind === "inverter").length > CROWD;
  const shown = all.filter((m) => !crowded || m.kind !== "inverter" || m.fill === "bad" || m.chosen);
  return shown.sort((one, other) => importance(other) - importance(one));
}

function importance({ kind, fill, moved, chosen }) {
  const rank = ["meter", "inverter", "switch", "capacitor", "tap_changer", "source"].indexOf(kind);
  return rank + (fill === "bad" || moved ? 20 : chosen ? 10 : 0);
}

// Marks of different kinds at one bus stand side by side.
function drawMarks(sheet) {
  const taken = new Map();
  const size = seen.map.links.length > 20 * sheet.width ** 0.5 * view.zoom ? 0.75 : 1;
  for (const mark of marks.filter(({ kind }) => kind !== "switch")) {
    const before = taken.get(mark.bus) ?? 0;
    taken.set(mark.bus, before + 1);
    mark.place = [mark.place[0], mark.place[1] + 11 * size * before];
  }
  for (const { kind, place, fill, edge, chosen } of marks.toReversed()) {
    const [corners, turn, radius, usual] = MARKS[kind];
    const rim = edge ?? (kind === "inverter" ? "ink" : "card");
    sheet.mark(place, size * radius, fill ?? usual, rim, corners, turn);
    if (chosen) sheet.mark(place, size * radius + 3.5, null, "ink");
  }
}

function listExtremes() {
  const { status: { estimate }, map: { nodes } } = seen;
  return (estimate ? ["highest", "lowest"] : [])
    .map((which) => ({ which, pu: estimate[which].pu, bus: nodes.bus[nodes.name.indexOf(estimate[which].node)] }))
    .filter(({ bus }) => bus != null);
}

// A ring round the highest voltage, and one round the lowest. Gives their labels.
function drawExtremes(sheet) {
  return listExtremes().map(({ which, pu, bus }, i) => {
    const [[x, y], radius] = [places[bus], 10 + 3 * i];
    const ring = Array.from({ length: 33 }, (_, n) => [x + radius * Math.cos((n * Math.PI) / 16), y + radius * Math.sin((n * Math.PI) / 16)]);
    sheet.lines(which, [ring], { width: 2.5 });
    return { place: [x, y], label: `${which} ${number(pu, 3)}`, colour: which, away: radius - 4 };
  });
}

// The most important first, each only where it covers no mark and no other label. But the
// extremes are always named.
function drawLabels(sheet, extremes) {
  const around = ({ place: [x, y], away = 0 }) => [x - 4 - away, y - 4 - away, x + 4 + away, y + 4 + away];
  const [boxes, labels] = [[...marks, ...extremes].map(around), []];
  const overlap = (a, b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3];
  const isClearOf = (others) => (box) => !others.some((other) => overlap(box, other));
  const few = marks.length <= sheet.width / 40;
  for (const mark of [...extremes, ...marks.filter((mark) => few || importance(mark) > 2)]) {
    const { place, label, away = 0 } = mark;
    if (place[0] < 0 || place[0] > sheet.width) continue;
    const half = sheet.pen.measureText(label).width / 2 + 3;
    const x = Math.min(Math.max(place[0], half), sheet.width - half);
    const choices = [-16 - away, 17 + away, -29 - away, 30 + away]
      .map((offset) => [x - half, place[1] + offset - 6, x + half, place[1] + offset + 6])
      .filter((box) => box[1] > 0 && box[3] < sheet.height && isClearOf(labels)(box));
    const free = choices.find(isClearOf(boxes)) ?? (mark.colour && choices[0]);
    if (!free) continue;
    labels.push(free);
    sheet.text(mark.colour ?? (mark.fill === "bad" ? "bad" : mark.moved ? "warn" : "soft"), "center", label, x, free[1] + 6);
  }
}

function caption() {
  const how = seen.map.diagram ? "Not to scale. " : "";
  const crowd = seen.map.devices.length > CROWD && view.zoom === 1;
  return `${how}${crowd ? "Zoom in to see the inverters." : "Point at a bus, or click a device; or use the arrow keys and Enter."}`;
}

function describe(bus) {
  const { status, pu, map: { buses, nodes, devices, switches } } = seen;
  const here = [...nodes.bus.keys()].filter((node) => nodes.bus[node] === bus);
  const volts = here
    .filter((node) => pu[node] != null)
    .map((node) => `${nodes.phase[node].toUpperCase()} ${number(pu[node], 3)}`);
  const dead = !here.some((node) => nodes.live[node]);
  const names = new Set(devices.filter(([, at]) => at === bus).map(([name]) => name));
  const stepped = (d) =>
    isStepper(d) && d.position != null ? `, ${positionOf(d, d.position)}, ${counted(stepsToday(d), "step")} in 24 h` : "";
  const device = (d) => `${words(d.kind)} ${d.name}${stepped(d)}, ${stateOf(d, status)[1]}`;
  return [
    `${buses.name[bus]}: ${dead ? "dead" : volts.length ? `${volts.join(", ")} pu` : "no estimate"}`,
    ...listExtremes().filter((each) => each.bus === bus).map(({ which }) => `the ${which} voltage`),
    ...(status.stalled ? [] : switches)
      .filter(({ ends }) => ends[1] === bus)
      .map(({ name, closed }) => `switch ${name}, ${closed ? "closed" : "open"}`),
    ...status.devices.filter(({ name }) => names.has(name)).map(device),
  ].join(" · ");
}

// Several devices may share a mark or a bus: each choice takes the next.
function chooseAmong(shown) {
  const names = shown.flatMap(({ devices = [] }) => devices.filter(isChoosable).map(({ name }) => name));
  if (!names.length) return;
  chooseDevice(names[(names.indexOf(chosenDevice()) + 1) % names.length]);
  if ($("facts").getBoundingClientRect().top > innerHeight) $("facts").scrollIntoView({ block: "nearest" });
}

// The buses that have something on them, from left to right.
function markedBuses() {
  const buses = new Set(seen ? [...marks, ...listExtremes()].map(({ bus }) => bus) : []);
  return [...buses].sort((one, other) => places[one][0] - places[other][0] || places[one][1] - places[other][1]);
}

const markAt = (event) =>
  nearest(marks.filter(({ place }) => gapTo(event, place) < 12), ({ place }) => gapTo(event, place));

// Zooms by `factor`, keeping still the point that is `x` and `y` from the centre.
function zoomBy(factor, x = 0, y = 0) {
  const zoom = Math.min(Math.max(view.zoom * factor, 1), MAX_ZOOM);
  const shift = 1 / zoom - 1 / view.zoom;
  view = zoom === 1 ? { zoom, x: 0, y: 0 } : { zoom, x: view.x + x * shift, y: view.y + y * shift };
  if (seen) showMap();
}

const zoomAt = ({ offsetX, offsetY }, factor) =>
  zoomBy(factor, offsetX - canvas.clientWidth / 2, offsetY - canvas.clientHeight / 2);

let held = null; // the pointer's last event, while it drags
onPoint(canvas, (event) => {
  if (!seen) return;
  const dragging = event?.type === "pointermove" && event.buttons && held && view.zoom > 1;
  if (dragging) {
    view.x += (event.offsetX - held.x) / view.zoom;
    view.y += (event.offsetY - held.y) / view.zoom;
  }
  held = event && { x: event.offsetX, y: event.offsetY };
  const was = pointed;
  pointed = event && (markAt(event)?.bus ?? nearest(places.keys(), (bus) => gapTo(event, places[bus])));
  if (dragging || pointed !== was) showMap();
});
onKeys(canvas, markedBuses, () => pointed, (bus) => {
  pointed = bus;
  if (seen) showMap();
});
canvas.addEventListener("keydown", ({ key, shiftKey }) => {
  if (key === "Enter") chooseAmong(marks.filter(({ bus }) => bus === pointed));
  const way = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[key];
  if (!(way && shiftKey && view.zoom > 1)) return;
  view.x += (way[0] * LONGEST_STEP) / view.zoom;
  view.y += (way[1] * LONGEST_STEP) / view.zoom;
  showMap();
});
canvas.addEventListener("click", (event) => chooseAmong([markAt(event) ?? {}]));
canvas.addEventListener("dblclick", (event) => zoomAt(event, 2));
canvas.addEventListener("wheel", (event) => {
  if (!event.ctrlKey) return; // a plain wheel scrolls the page; a pinch on a touchpad comes with Ctrl
  event.preventDefault();
  zoomAt(event, event.deltaY < 0 ? 1.25 : 0.8);
});
$("zoom-in").addEventListener("click", () => zoomBy(2));
$("zoom-out").addEventListener("click", () => zoomBy(0.5));
$("zoom-fit").addEventListener("click", () => zoomBy(0));
