// Joins the parts, and keeps the connection to the gateway.

import { Player, Robots } from "./controls.js";
import { $, clock, make, put } from "./dom.js";
import { drawMap } from "./map.js";
import { Model } from "./model.js";
import { showPanels } from "./panels.js";
import { drawTimeline } from "./timeline.js";
import { View } from "./view.js";

const [SILENCE_MS, RETRY_MS, PANELS_MS, PICK_PX] = [3000, 1000, 450, 24];
const LEGEND = { anchor: "▲ anchor", assistant: "◆ assistant", radar: "■ radar" };

const [model, robots, player] = [new Model(), new Robots(), new Player()];
const view = new View($("map"), (pixel) => (robots.aiming ? robots.send(view.toMetres(pixel)) : pick(pixel)));
let floorPlan = null;
let panelsMs = 0;

function pick([x, y]) {
  const near = (model.frame?.fixes ?? []).map((fix) => {
    const [u, v] = view.toPixels(model.carried(fix));
    return [Math.hypot(u - x, v - y), fix.target];
  });
  const [distance, target] = near.sort((one, other) => one[0] - other[0])[0] ?? [];
  model.selected = distance < PICK_PX ? target : null;
}

function showSite(site) {
  model.site = site;
  document.title = `${site.name} · dopplernet`;
  put($("site-name"), site.name);
  put($("devices"), site.devices);
  const roles = new Set(site.nodes.map((node) => node.role));
  const entries = [...Object.keys(LEGEND).filter((role) => roles.has(role)).map((role) => LEGEND[role])];
  entries.push("➤ target, with its 95% ellipse", ...(site.shows_truth ? ["+ true position"] : []));
  if (site.nodes.some((node) => node.role === "anchor" && !node.position_m)) entries.push("◌ an anchor's survey, to three sigmas");
  $("legend").replaceChildren(...entries.map((entry) => make("li", entry)));
  $("schedule-box").hidden = !roles.has("assistant");
  floorPlan = site.floor_plan_m && Object.assign(new Image(), { src: "floor-plan" });
}

function showLink(isConnected) {
  model.connected = isConnected;
  $("lost").hidden = isConnected;
  document.body.classList.toggle("lost", !isConnected);
  const words = model.frame?.replay ? "▶ Replay" : "● Live";
  put($("link"), isConnected ? `${words} ${clock(model.frame.time_s)}` : "✕ No connection", `chip ${isConnected ? "good" : "bad"}`);
}

function take(frame) {
  model.take(frame);
  showLink(true);
  robots.show(model);
  player.show(model);
  if (performance.now() - panelsMs > PANELS_MS) {
    panelsMs = performance.now();
    showPanels(model);
  }
}

/** Ends when the stream closes or falls silent, as it does when a cable is pulled. */
function follow() {
  return new Promise((ended) => {
    const socket = new WebSocket(new URL("api/stream", location.href).href.replace(/^http/, "ws"));
    let timer;
    const giveUp = () => {
      clearTimeout(timer);
      socket.onmessage = socket.onclose = null;
      socket.close();
      ended();
    };
    const rearm = () => (clearTimeout(timer), (timer = setTimeout(giveUp, SILENCE_MS)));
    socket.onclose = giveUp;
    socket.onmessage = (message) => (rearm(), take(JSON.parse(message.data)));
    rearm();
  });
}

async function stayConnected() {
  for (;;) {
    const site = await fetch("api/site", { signal: AbortSignal.timeout(SILENCE_MS) }).then((answer) => answer.json()).catch(() => null);
    if (site) {
      showSite(site);
      model.forget();
      await follow();
    }
    showLink(false);
    await new Promise((resume) => setTimeout(resume, RETRY_MS));
  }
}

function paint() {
  requestAnimationFrame(paint);
  if (!model.frame) return;
  drawMap(view, model, floorPlan);
  if (!$("schedule-box").hidden) drawTimeline($("schedule"), model);
}

$("zoom-in").onclick = () => view.zoom(1.4);
$("zoom-out").onclick = () => view.zoom(1 / 1.4);
$("zoom-fit").onclick = () => (view.follows = true);
$("targets").onclick = (event) => {
  const target = event.target.closest("tr")?.dataset.target;
  model.selected = target === model.selected ? null : target;
};
stayConnected();
paint();
