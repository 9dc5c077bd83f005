// Fetches what the daemon shows, and hands it to each part of the page.

import { showCurve } from "./curve.js";
import { showHistory } from "./history.js";
import { showMap } from "./map.js";
import { showProfile } from "./profile.js";
import { showFigures, showVerdict } from "./summary.js";
import { showDevices, showLatest, showMoreDevices, showSwitches, showTaps } from "./tables.js";
import { $, clock } from "./text.js";

const REFRESH_MS = 2000;
const HISTORY_MS = 20000; // of the daemon's time; the history gains a point a minute
const TIMEOUT_MS = 8000;
const LISTS = [showVerdict, showFigures, showTaps, showSwitches, showLatest, showDevices];
const CHARTS = [showCurve, showMap, showProfile, showHistory];

let seen = null; // { status, pu, map, history, at, historyAt }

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
  if (seen && Math.abs(at - seen.historyAt) < HISTORY_MS / status.speed) return { ...seen, status, pu, map, at };
  return { status, pu, map, at, history: await get("history.json"), historyAt: at };
}

function show(...parts) {
  if (seen) for (const part of parts) part(seen);
}

async function refresh() {
  try {
    seen = await fetchAll();
    $("lost").hidden = true;
  } catch {
    const since = seen ? ` What you see is from ${clock(seen.at)}.` : "";
    $("lost").textContent = `Lost contact with the daemon.${since} Trying again.`;
    $("lost").hidden = false;
    return;
  } finally {
    setTimeout(refresh, REFRESH_MS);
  }
  show(...LISTS, ...CHARTS);
}

$("filter").addEventListener("input", () => show(showDevices));
$("more").addEventListener("click", () => show(showMoreDevices, showDevices));
$("phases").addEventListener("change", () => show(showMap, showProfile));
$("chosen").addEventListener("change", () => show(showCurve, showMap));
addEventListener("resize", () => show(...CHARTS));
refresh();
