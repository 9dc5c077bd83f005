// Type-checks a dashboard against each of Grafana's published schemas in package.json.
// Usage: node check.mjs DASHBOARD.json

import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import ts from "typescript";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const read = (path) => JSON.parse(readFileSync(path, "utf8"));

const SCHEMAS = Object.keys(read(here("package.json")).devDependencies).filter((name) => name !== "typescript");
const PLUGINS = { stat: "Stat", timeseries: "TimeSeries", bargauge: "BarGauge", "state-timeline": "StateTimeline" };

// JSON has an enum's value in place of its member. Grafana fills in the options that a panel leaves out.
const TYPES = `
import type { Dashboard } from "@grafana/schema";
type Json<T> = T extends string ? \`\${T}\` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;
type Some<T> = T extends string ? \`\${T}\` : T extends object ? { [K in keyof T]?: Some<T[K]> } : T;
`;

// Each must be refused, or the check is not checking.
const SLIPS = {
  "a misspelt key": (dashboard) => (dashboard.panels[0].gridPosition = {}),
  "a missing key": (dashboard) => delete dashboard.panels[0].gridPos.w,
  "a value of the wrong type": (dashboard) => (dashboard.templating.list[0].current = "Prometheus"),
  "an unknown option": (dashboard) => (dashboard.panels[0].options.colorMode = "backdrop"),
  "an unknown kind of panel": (dashboard) => (dashboard.panels[0].type = "stats"),
};

function asTypeScript(dashboard) {
  const values = [["Json<Dashboard>", dashboard]];
  for (const { type, options, fieldConfig } of dashboard.panels) {
    const name = PLUGINS[type] ?? type;
    const plugin = `import("plugins/${name.toLowerCase()}/panelcfg/x/${name}PanelCfg_types.gen")`;
    values.push([`Some<${plugin}.Options>`, options]);
    if (fieldConfig.defaults.custom) values.push([`Some<${plugin}.FieldConfig>`, fieldConfig.defaults.custom]);
  }
  return TYPES + values.map(([type, value], i) => `const v${i}: ${type} = ${JSON.stringify(value, null, 1)};`).join("\n");
}

// The faults of each of the dashboards.
function faultsOf(dashboards, schema) {
  const folder = here(`node_modules/${schema}`);
  const paths = {
    "@grafana/schema": [`${folder}/${read(`${folder}/package.json`).types}`],
    "plugins/*": [`${folder}/dist/esm/raw/composable/*`],
  };
  const options = { strict: true, lib: ["lib.es5.d.ts"], types: [], skipLibCheck: true, paths };
  const sources = new Map(dashboards.map((dashboard, i) => [here(`dashboard-${i}.ts`), asTypeScript(dashboard)]));
  const host = { ...ts.createCompilerHost(options) };
  const fromDisk = host.getSourceFile;
  host.getSourceFile = (name, ...rest) =>
    sources.has(name) ? ts.createSourceFile(name, sources.get(name), ...rest.slice(0, 1)) : fromDisk(name, ...rest);
  const program = ts.createProgram([...sources.keys()], options, host);
  const spell = ({ file, start, messageText }) =>
    `${file.text.slice(start).split("\n", 1)[0]}\n  ${ts.flattenDiagnosticMessageText(messageText, "\n  ")}`;
  return [...sources.keys()].map((name) => program.getSemanticDiagnostics(program.getSourceFile(name)).map(spell));
}

const path = process.argv[2];
const broken = Object.values(SLIPS).map((slip) => {
  const dashboard = read(path);
  dashboard.panels = [dashboard.panels.find(({ type }) => type === "stat")];
  slip(dashboard);
  return dashboard;
});
for (const schema of SCHEMAS) {
  const [faults, ...ofBroken] = faultsOf([read(path), ...broken], schema);
  faults.push(...Object.keys(SLIPS).filter((_, i) => !ofBroken[i].length).map((slip) => `The check let ${slip} pass.`));
  console.log(faults.length ? `${path} does not fit ${schema}:\n${faults.join("\n")}` : `${path} fits ${schema}.`);
  if (faults.length) process.exitCode = 1;
}
