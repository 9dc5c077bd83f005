// Fetches what the daemon shows, and hands it to each part of the page.

import { showDevice } from "./device.js";
import { showHistory } from "./history.js";
import { showMap } from "./map.js";
import { showProfile } from "./profile.js";
import { showFigures, showVerdict } from "./summary.js";
import { showDevices, showLatest, showMoreDevices, showSuspects, showSwitches, showTaps } from "./tables.js";
import { $, clock, say } from "./text.js";

const REFRESH_MS = 2000;
const HISTORY_MS = 20000; // of the daemon's time; the history gains a point a minute
const TIMEOUT_MS = 8000;
const LISTS = [showVerdict, showFigures, showTaps, showSwitches, showSuspects, showLatest, showDevices];
const CHARTS = [showDevice, showMap, showProfile, showHistory];

let seen = null; // { status, pu, map, history, at, historyAt, lost }

async function get(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!reply.ok) throw new Error(reply.statusText);
  return reply.json();
}

// The map is large, and is fetched again only when the voltages name another.
async function fetchAll() {
  const [status, voltages] = await Promise.all([get("status.json"), get("voltages.json")]);
  const map = voltages.map === seen?.map.id ? seen.map : await get("map.json");
  const pu = voltages.map === map.id ? voltages.pu : [];
  const at = new Date();
  const isRecent = seen && !seen.lost && Math.abs(at - seen.historyAt) < HISTORY_MS / status.speed;
  if (isRecent) return { ...seen, status, pu, map, at };
  return { status, pu, map, at, history: await get("history.json"), historyAt: at };
}

// From a daemon that is lost or has stalled, only the past and the site's make-up still hold.
function withoutThePresent({ status, map, ...rest }) {
  const devices = status.devices.map(({ name, kind, steps_per_day }) => ({ name, kind, steps_per_day, note: "" }));
  const nodes = { ...map.nodes, live: map.nodes.live.map(() => 1) };
  const switches = map.switches.map((each) => ({ ...each, closed: each.normally_closed }));
  const unknown = { estimate: null, reduction: null, alarms: [], switches: [], suspects: [], dead_nodes: 0 };
  return {
    ...rest,
    pu: [],
    map: { ...map, nodes, switches, id: null },
    status: { ...status, ...unknown, devices, stalled: true, in_control: false },
  };
}

function show(...parts) {
  if (seen) for (const part of parts) part(seen);
}

async function refresh() {
  try {
    seen = await fetchAll();
    $("lost").hidden = true;
  } catch {
    seen &&= { ...seen, lost: true };
    say("lost", `Lost contact with the daemon${seen ? ` after ${clock(seen.at)}` : ""}. Trying again.`);
    $("lost").hidden = false;
  }
  setTimeout(refresh, REFRESH_MS);
  if (seen?.lost || seen?.status.stalled) seen = withoutThePresent(seen);
  show(...LISTS, ...CHARTS);
}

$("topic").addEventListener("change", () => show(showLatest));
$("filter").addEventListener("input", () => show(showDevices));
$("more").addEventListener("click", () => show(showMoreDevices, showDevices));
$("phases").addEventListener("change", () => show(showMap, showProfile));
$("chosen").addEventListener("change", () => show(showDevice, showMap));
addEventListener("resize", () => show(...CHARTS));
refresh();
