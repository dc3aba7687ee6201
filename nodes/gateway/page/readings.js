// What each node reads of the chosen target, beside what the fix predicts.

import { Poll, get } from "./asking.js";
import { $, byName, fillTable, fixed, make, mirror, put } from "./dom.js";
import { duration } from "./times.js";

const [PERIOD_MS, OLD_S] = [400, 5];
const KINDS = {
  beat_hz: ["Doppler shift", "Hz"],
  radial_mps: ["Speed away from the node", "m/s"],
  range_m: ["Range", "m"],
  range_difference_m: ["Range, from differences", "m"],
  arrival_s: ["Time of flight", "s"],
  bistatic_mps: ["Growth of the path by the target", "m/s"],
  bearing_rad: ["Bearing", "rad"],
  rssi_dbm: ["Signal strength", "dBm"],
};
const SECONDS = [[1e9, "ns"], [1e6, "µs"], [1e3, "ms"], [1, "s"]];
// A residual's bar is full at this many sigmas.
const BAR_SIGMAS = 5;

export class Readings {
  #model;
  #poll;

  constructor(model, changed) {
    this.#model = model;
    this.#poll = new Poll(() => get(`targets/${encodeURIComponent(model.selected)}/readings`), PERIOD_MS, changed);
  }

  show() {
    const model = this.#model;
    const isShown = model.selected !== null && model.pastS === null;
    this.#poll.want(isShown && [model.selected, model.frame.replay?.seeks]);
    const kinds = this.#poll.value ?? [];
    const ageS = (kind) => (model.frame.time_s - kind.time) / model.site.speed;
    model.readings = kinds.filter((kind) => ageS(kind) < OLD_S).flatMap((kind) => kind.nodes);
    $("readings-box").hidden = !isShown;
    put($("readings-of"), model.selected ?? "");
    put($("readings-note"), this.#note(kinds));
    mirror($("readings"), kinds, () => make("table"), (table, kind) => showKind(table, kind, ageS(kind)));
  }

  #note(kinds) {
    const { value, error } = this.#poll;
    if (error && error.status !== 404) return `No readings: ${error.message}.`;
    if (!kinds.length) return value || error ? "None so far. A tag at rest is not measured." : "";
    if (this.#model.fixOf(this.#model.selected)?.status === "searching") return "It has no sure fix, so the predictions mean little.";
    const suspects = new Set(kinds.flatMap((kind) => kind.nodes.filter((row) => row.suspect).map((row) => row.node)));
    return suspects.size ? `⚠ ${[...suspects].join(", ")} ${suspects.size > 1 ? "keep" : "keeps"} disagreeing with the fix.` : "";
  }
}

function showKind(table, { kind, sigma, nodes }, ageS) {
  const [name, ownUnit] = KINDS[kind] ?? [kind, ""];
  const [factor, unit] = ownUnit === "s" ? (SECONDS.find(([one]) => sigma * one < 100) ?? SECONDS.at(-1)) : [1, ownUnit];
  const digits = Math.min(Math.max(Math.ceil(-Math.log10((sigma * factor) / 5)), 0), 6);
  const number = (value) => fixed(value == null ? null : value * factor, digits);
  const largest = Math.max(sigma, ...nodes.flatMap((row) => [Math.abs(row.reading), Math.abs(row.predicted)]));
  const rounds = Math.max(...nodes.map((row) => row.rounds));
  const words = [unit ? `${name} in ${unit}` : name, ...(ageS > OLD_S ? [`${duration(Math.round(ageS))} ago`] : [])];
  put(table.createCaption(), `${words.join(", ")}. Bias and RMS of up to ${rounds} rounds.`);
  const columns = [
    ["node", (row) => (row.suspect ? [`${linkName(row)} ⚠`, "bad"] : linkName(row)), "text"],
    ["reads", (row) => number(row.reading) || "–", "bar"],
    ["fix says", (row) => number(row.predicted)],
    ["residual", (row) => number(row.residual), "bar residual"],
    ["bias", (row) => [number(row.bias), row.suspect ? "bad" : ""]],
    ["RMS", (row) => [number(row.rms), row.suspect ? "bad" : ""]],
  ];
  fillTable(table, columns, nodes.toSorted((one, other) => byName(one.node, other.node)), (line, row) => {
    line.dataset.reader = line.title = row.node;
    line.cells[1].style.setProperty("--bar", row.radial_mps == null ? "var(--quiet)" : row.radial_mps < 0 ? "var(--nearing)" : "var(--leaving)");
    setBar(line.cells[1], row.reading / largest);
    setBar(line.cells[3], row.residual / (BAR_SIGMAS * sigma));
  });
}

/** A node has a row for each transmitter of its bistatic readings. */
function linkName({ node, reference }) {
  return reference ? `${node} from ${reference}` : node;
}

/** From the cell's middle, to either side. */
function setBar(cell, fraction) {
  const end = 50 + 50 * Math.min(Math.max(fraction, -1), 1);
  cell.style.setProperty("--from", `${Math.min(50, end)}%`);
  cell.style.setProperty("--to", `${Math.max(50, end)}%`);
}
