// The top of the page: the verdict, the alarms and the figures.

import { advice, isAdvising, isStepper, wouldMove } from "./states.js";
import { $, age, counted, fill, make, number, say, signed, words } from "./text.js";

const ROWS = 50; // alarms drawn
const NAMED = 3; // steppers in the line of advice

function feederState({ status, map }) {
  const { estimate, dead_nodes: dead } = status;
  const isOut = estimate?.violation_pu > 0;
  if (dead || status.alarms.some(({ kind }) => kind === "outage")) {
    const most = dead > map.nodes.live.filter(Boolean).length;
    const rest = !estimate ? "" : `, and the rest ${isOut ? "out of" : "in"} band`;
    return ["bad", `${!estimate ? "All or part" : most ? "Most" : "Part"} of the feeder is dead${rest}`];
  }
  if (!estimate) return [status.mode === "off" ? "warn" : "bad", "The feeder is not seen"];
  if (isOut) return ["bad", "The feeder is out of band"];
  if (status.reduction) return ["warn", "The voltage is reduced, within the emergency band"];
  return ["good", "The feeder is in band"];
}

// Whether that is as it should be, and what vvcd does.
function controlState(status) {
  const spent = status.devices.filter((device) => device.out_of_curves).length;
  if (status.off_day) return [true, "today is a planned off day"];
  if (!status.in_control) return [false, "vvcd is not in control"];
  if (spent) return [false, `vvcd cannot steer ${counted(spent, "inverter")}`];
  if (status.dead_nodes) return [false, ""];
  return [true, "vvcd is in control"];
}

function verdict(seen) {
  const { status, lost } = seen;
  if (lost) return ["", "Nothing is known of the present"];
  if (status.stalled) return ["bad", "The control loop has stalled"];
  const [[tone, feeder], [isWell, control]] = [feederState(seen), controlState(status)];
  const alarms = status.alarms.length;
  const text = [feeder, control].filter(Boolean).join(tone === "good" ? ", and " : "; ");
  if (tone !== "good") return [tone, text];
  return [isWell && !alarms ? "good" : "warn", alarms ? `${text} · ${counted(alarms, "alarm")}` : text];
}

// Empty while the feeder is as it is normally.
function configuration({ switches, dead_nodes }) {
  const moved = switches.filter((each) => each.closed !== each.normally_closed);
  const positions = moved.map(({ name, closed }) => `${name} is ${closed ? "closed" : "open"}`);
  const how = moved.some(({ known }) => known === "inferred") ? "seems to be" : "is";
  const assumed = switches.filter(({ known }) => known === "assumed").map(({ name }) => name);
  return [
    moved.length && `The feeder ${how} switched: ${positions.join(", ")}.`,
    dead_nodes && `${number(dead_nodes)} nodes are dead.`,
    assumed.length && `Supply is back. vvcd assumes that ${assumed.join(" and ")} closed again, but a tie may have.`,
  ];
}

function adviceInBrief(status) {
  if (!isAdvising(status) || !status.estimate) return "";
  const moves = status.devices.filter(wouldMove);
  const isAsked = (d) => !isStepper(d) && (d.advised_curve ?? d.advised_kvar ?? d.advised_limit_kw) != null;
  const asked = status.devices.filter(isAsked).length;
  const parts = moves.slice(0, NAMED).map((device) => advice(device).replace(/\bit\b/, () => device.name));
  if (moves.length > NAMED) parts.push(`move ${moves.length - NAMED} more`);
  if (asked) parts.push(`steer ${counted(asked, "inverter")}`);
  return `vvcd would ${parts.length ? new Intl.ListFormat("en").format(parts) : "change nothing"}.`;
}

export function showVerdict(seen) {
  const { status, lost } = seen;
  const [tone, headline] = verdict(seen);
  const speed = status.speed === 1 ? "" : ` · simulated at ${status.speed}×`;
  const suspects = status.suspects.length;
  document.title = `${status.site} · vvcd`;
  say("site", status.site);
  say("mode", lost ? "" : status.mode);
  $("mode").className = `pill ${status.mode === "auto" ? "good" : "warn"}`;
  say("about", lost ? "" : `${status.strategy}${speed} · last cycle ${age(status.cycle_age_s)} ago`);
  $("verdict").className = tone;
  say("headline", headline);
  say("summary", lost ? "If the daemon has stopped, devices return to their own control as their leases end." : status.summary);
  say("configuration", [status.reduction?.summary, ...configuration(status)].filter(Boolean).join(" "));
  say("advice", adviceInBrief(status));
  say("to-suspects", suspects ? `${counted(suspects, "record")} of the model may be wrong` : "");
  const tag = (d) => make("li", "", make("b", "warn", `${d.name}: `), d.note);
  const alarm = (a) => make("li", "", make("b", "bad", `${words(a.kind)}: `), a.message);
  const rest = status.alarms.length - ROWS;
  fill($("alarms"), [
    ...status.alarms.slice(0, ROWS).map(alarm),
    ...(rest > 0 ? [make("li", "", `and ${number(rest)} more`)] : []),
    ...status.devices.filter((device) => device.tag).slice(0, ROWS).map(tag),
  ]);
}

function varRoom({ absorb_kvar: absorb, inject_kvar: inject }) {
  return absorb || inject ? `range ${number(-absorb)} to ${signed(inject)}` : "none can be steered";
}

function curtailment({ estimate: { curtailed_kw }, counts: { curtailed_kwh } }) {
  if (!Math.round(curtailed_kw) && !Math.round(10 * curtailed_kwh)) return "none curtailed";
  return `${number(curtailed_kw)} kW curtailed; ${number(curtailed_kwh, 1)} kWh since vvcd started`;
}

export function showFigures({ status }) {
  const seen = status.estimate;
  const live = status.devices.filter((device) => !device.dead);
  const dead = status.devices.length - live.length;
  const figure = (name, value, note) =>
    make("div", "", make("dt", "", name), make("dd", "value", value), make("dd", "note", note));
  const estimated = (name, describe) => figure(name, ...(seen ? describe() : ["–", "not known"]));
  const voltage = (node) => [`${number(node.pu, 4)} pu`, `at ${node.node}`];
  fill($("figures"), [
    estimated("Lowest voltage", () => voltage(seen.lowest)),
    estimated("Highest voltage", () => voltage(seen.highest)),
    estimated("Load", () => [`${number(seen.load_kw)} kW`, `and ${number(seen.loss_kw, 1)} kW of loss`]),
    estimated("PV", () => [`${number(seen.pv_kw)} kW`, curtailment(status)]),
    estimated("Inverter vars", () => [`${signed(seen.vars_kvar)} kvar`, varRoom(seen)]),
    figure(
      "Devices up",
      status.stalled ? "–" : number(live.filter(({ up }) => up).length),
      status.stalled ? "not known" : `of ${number(status.devices.length)}${dead ? `; ${number(dead)} on dead line` : ""}`,
    ),
  ]);
}
