// The tables and lists beside the map.

import { $, byName, fillTable, fixed, make, mirror, put } from "./dom.js";
import { clock, local, unixS } from "./times.js";

const MARKS = { good: "●", doubt: "◐", bad: "✕", quiet: "○" };
const TONES = { up: "good", ok: "good", resting: "quiet", ended: "quiet", syncing: "doubt", coasting: "doubt", searching: "doubt" };

function badge(word) {
  const tone = TONES[word] ?? "bad";
  return [`${MARKS[tone]} ${word}`, tone];
}

export function showPanels(model) {
  showTargets(model);
  showNodes(model.frame.nodes);
  const [{ nodes, replay }, { events }] = [model.frame, model.moment ?? model.frame];
  const down = nodes.filter((node) => ["silent", "offline"].includes(node.state));
  const lines = [...down.map((node) => `${node.id} is ${node.state}`), ...new Set(nodes.flatMap((node) => node.warnings))];
  showList("warnings", lines);
  const verbs = { enter: "entered", leave: "left" };
  const when = (event) => (event.utc && !replay ? local(unixS(event.utc)) : clock(event.time));
  showList("events", events.map((one) => `${when(one)}  ${one.target} ${verbs[one.event]} ${one.zone}`).reverse());
}

function showList(name, lines) {
  $(`${name}-box`).hidden = lines.length === 0;
  mirror($(name), lines, () => make("li"), (item, line) => put(item, line));
}

function showTargets(model) {
  const fixes = model.fixes.toSorted((one, other) => byName(one.target, other.target));
  const hasHeights = fixes.some((fix) => fix.z != null);
  const columns = [
    ["target", (fix) => fix.target, "text"],
    ["status", (fix) => badge(fix.stale ? "stale" : fix.status), "text"],
    ["x m", (fix) => fixed(fix.x, 1)],
    ["y m", (fix) => fixed(fix.y, 1)],
    ...(hasHeights ? [["z m", (fix) => fixed(fix.z, 1)]] : []),
    ["σ m", (fix) => fixed(fix.sigma, 2)],
    ...(hasHeights ? [["σz m", (fix) => fixed(fix.sigma_z, 2)]] : []),
    ...(model.site.shows_truth && !model.moment ? [["error m", (fix) => fixed(fix.error_m, 2)]] : []),
  ];
  fillTable($("targets"), columns, fixes, (line, fix) => {
    line.dataset.target = line.title = fix.target;
    line.ariaSelected = String(fix.target === model.selected);
    line.cells[0].style.color = model.colourOf(fix.target);
  });
  put($("no-targets"), model.moment ? "No fixes by then." : "No fixes yet.");
  $("no-targets").hidden = fixes.length > 0;
  const errors = fixes.map((fix) => fix.error_m).filter((error) => error != null);
  const mean = errors.length > 1 ? `, ${fixed(errors.reduce((sum, error) => sum + error) / errors.length, 2)} m off on average` : "";
  const listed = model.site.max_unlisted ? "" : ` of ${model.site.targets.length}`;
  put($("targets-count"), `${fixes.length}${listed}${mean}`);
}

function showNodes(nodes) {
  // Nodes in trouble come first, and then those with a place on the map. Roles keep the order that the gateway gives.
  const roles = [...new Set(nodes.map((node) => node.role))];
  const isHealthy = (node) => node.state === "up" && !node.warnings.length;
  const byRank = (one, other) =>
    isHealthy(one) - isHealthy(other) || !one.position - !other.position || roles.indexOf(one.role) - roles.indexOf(other.role);
  const columns = [
    ["node", (node) => node.id, "text"],
    ["role", (node) => node.role, "text"],
    ["state", (node) => badge(node.state), "text"],
    ["last heard", (node) => fixed(node.heard_ago_s && Math.floor(node.heard_ago_s), 0, " s ago")],
    ["clock offset", (node) => fixed(node.clock_offset_s, 4, " s")],
    ["readings/s", (node) => fixed(node.readings_per_s, 1)],
    ["drops", (node) => String(node.drops)],
    ["warnings", (node) => node.warnings.join(". "), "text"],
  ];
  const ordered = nodes.toSorted((one, other) => byRank(one, other) || byName(one.id, other.id));
  fillTable($("nodes"), columns, ordered, (line, node) => (line.dataset.node = node.id));
  put($("nodes-count"), `${nodes.filter((node) => node.state === "up").length} of ${nodes.length} up`);
}
