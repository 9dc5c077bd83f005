// The voltage along the feeder: a line from each node to the one that feeds it.

import { Sheet, addTo, extent, gapTo, nearest, onKeys, onPoint, scale, ticks, voltageGrid } from "./canvas.js";
import { $, number, say } from "./text.js";

let seen = null;
let drawn = []; // [node, [x, y]]
let pointed = null; // a node

export const chosenPhases = () =>
  [...document.querySelectorAll("#phases :checked")].map((input) => input.value);

export function showProfile(now = seen) {
  seen = now;
  const { status, map: { nodes }, pu } = seen;
  const sheet = new Sheet($("profile"));
  const phases = chosenPhases();
  const banded = [...pu.keys()].filter((node) => pu[node] != null && nodes.low_pu[node] != null);
  const volts = [status.v_min_pu, status.v_max_pu, ...banded.map((node) => pu[node])];
  const x = scale(0, extent(nodes.km)[1] * 1.02 || 1, 38, sheet.width - 26);
  const y = scale(...extent(volts, 0.012), sheet.height - 22, 6);
  const place = (node) => [x(nodes.km[node]) + 4, y(pu[node])];

  voltageGrid(sheet, x, y, status);
  for (const km of ticks(x, 70)) {
    sheet.text("soft", "center", `${+km.toPrecision(3)} km`, x(km) + 4, y.from + 13);
  }
  drawn = banded.filter((node) => phases.includes(nodes.phase[node])).map((n) => [n, place(n)]);
  const [primary, services] = [new Map(), new Map()];
  for (const [node, here] of drawn) {
    const line = [place(nodes.parent[node]), here];
    addTo(nodes.low_voltage[node] ? services : primary, nodes.phase[node], line);
  }
  const crowded = banded.length > 1000;
  for (const [phase, lines] of services) sheet.lines(phase, lines, { width: 1, alpha: crowded ? 0.3 : 0.7 });
  for (const [phase, lines] of primary) sheet.lines(phase, lines, { width: crowded ? 1.3 : 1.8 });

  const marked = drawn.find(([node]) => node === pointed);
  if (marked) sheet.mark(marked[1], 5, null, "ink");
  say("profile-note", marked ? describe(pointed) : caption(banded.length));
}

const caption = (count) =>
  count
    ? `${number(count)} estimated nodes. Point at one, or use the arrow keys.`
    : "There is no estimate to draw.";

function describe(node) {
  const { name, phase, km } = seen.map.nodes;
  const where = `phase ${phase[node].toUpperCase()}, ${number(km[node], 2)} km from the source`;
  return `${name[node]}: ${number(seen.pu[node], 4)} pu, ${where}`;
}

function point(node) {
  const was = pointed;
  pointed = node;
  if (seen && pointed !== was) showProfile();
}

const outwards = () => drawn.toSorted(([, one], [, other]) => one[0] - other[0]).map(([node]) => node);

onPoint($("profile"), (event) => point(event && nearest(drawn, ([, place]) => gapTo(event, place))?.[0]));
onKeys($("profile"), outwards, () => pointed, point);
