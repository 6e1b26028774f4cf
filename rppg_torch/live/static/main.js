// Joins the camera, the link and the display.

import { Camera } from "./camera.js";
import { drawRegions, drawWaveform } from "./drawing.js";
import { Link } from "./link.js";
import { Log } from "./log.js";
import { acceptVideos, hasUnsavedReports } from "./upload.js";

const STALE_MS = 2000;
const SLOW_MEMORY_MS = 10000; // lost frames spoil a reading for the length of its window
const SLOW = "Too many frames are being dropped. Move nearer the network, or close other programs on the server.";
const IRREGULAR = "The beats are unevenly spaced. This is no diagnosis.";
const element = (id) => document.getElementById(id);
const log = new Log();
let camera, link, latest, arrived, staleness, tally, slowUntil;

async function start() {
  // A button that is truly disabled would lose the keyboard's focus.
  if (element("toggle").ariaDisabled === "true") return;
  element("problem").hidden = true;
  element("toggle").ariaDisabled = "true";
  try {
    camera = await Camera.open(element("video"));
  } catch (error) {
    return stop(error.message);
  } finally {
    element("toggle").ariaDisabled = "false";
  }
  element("placeholder").hidden = true;
  document.body.classList.add("filming");
  element("toggle").textContent = "Stop";
  connect();
  camera.watch(onFrame, () => stop("The camera stopped. Check that it is plugged in, then start again."));
}

function connect() {
  link?.close();
  link = new Link(camera.size, { onReading, onProblem: stop });
  element("view").classList.toggle("portrait", camera.size[0] < camera.size[1]);
  tally = undefined;
  slowUntil = 0;
  log.restart();
  show(blank("Connecting…"));
}

function stop(problem) {
  camera?.close();
  link?.close();
  camera = link = undefined;
  clearTimeout(staleness);
  show(blank("Face the camera in steady light, and keep still."));
  Object.assign(element("problem"), { textContent: problem ?? "", hidden: !problem });
  element("placeholder").hidden = false;
  document.body.classList.remove("filming");
  element("toggle").textContent = "Start camera";
  element("link").textContent = "";
}

function onFrame(time) {
  if (String(camera.size) !== String(link.size)) connect();
  link.offer(time, (crop) => camera.pixels(crop));
  drawWaveform(element("waveform"), latest.time_s + (performance.now() - arrived) / 1000, latest);
  showFrameRate(time);
}

function onReading(reading) {
  // The server cannot tell dropped frames from a face that comes and goes.
  if (reading.reason && reading.polygons.length && performance.now() < slowUntil) reading.reason = SLOW;
  show(reading);
  log.add(reading);
  element("save").disabled = false;
  clearTimeout(staleness);
  staleness = setTimeout(() => show(blank("Waiting for the camera or the server…")), STALE_MS);
}

function show(reading) {
  [latest, arrived] = [reading, performance.now()];
  const { rate_bpm: rate, low_bpm: low, high_bpm: high } = reading;
  element("rate").textContent = rate === null ? "–" : rate.toFixed(0);
  element("rate").classList.toggle("trusted", rate !== null);
  element("interval").textContent = rate === null || low === null ? "" : `95 % interval: ${low.toFixed(1)} to ${high.toFixed(1)}`;
  element("confidence").value = reading.confidence;
  element("confidence").classList.toggle("trusted", rate !== null);
  // Screen readers speak every change of a status, even to the same words.
  const say = (id, text) => element(id).textContent === text || (element(id).textContent = text);
  say("advice", reading.reason ?? "A clear pulse. Keep still and breathe as usual.");
  say("rhythm", reading.irregular ? IRREGULAR : "");
  drawRegions(element("regions"), link?.size ?? [1, 1], reading);
  drawWaveform(element("waveform"), reading.time_s, reading);
}

function showFrameRate(time) {
  const { sent, dropped } = link;
  tally ??= { time, sent, dropped };
  if (time - tally.time < 2) return;
  const rate = Math.round((sent - tally.sent) / (time - tally.time));
  const lostShare = (dropped - tally.dropped) / (dropped - tally.dropped + sent - tally.sent);
  element("link").textContent = `${rate} frames a second${lostShare > 0.2 ? "; the link is slow" : ""}`;
  if (lostShare > 0.5) slowUntil = performance.now() + SLOW_MEMORY_MS;
  tally = { time, sent, dropped };
}

function blank(reason) {
  const nothing = { polygons: [], region_weights: [], waveform_time_s: [], waveform: [] };
  return { time_s: 0, rate_bpm: null, confidence: 0, reason, ...nothing };
}

element("toggle").onclick = () => (camera ? stop() : start());
element("save").onclick = () => log.save();
addEventListener("beforeunload", (event) => {
  if (!log.isUnsaved && !hasUnsavedReports()) return;
  event.preventDefault();
  event.returnValue = true; // older browsers ask only for this
});
acceptVideos();
stop();
