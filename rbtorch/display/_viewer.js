"use strict";

const $ = (id) => document.getElementById(id);
const { labels, width, height, frames, start, fps, scores } = JSON.parse($("facts").textContent);
const sources = document.querySelectorAll("script.picture"); // frame by frame, then clip by clip
const canvas = $("view");
const MOST_ZOOM = 128, CACHED_PIXELS = 3e7, GRIP = 12, JITTER = 4;

// The picture's point (x, y) is in the middle of the canvas. A zoom of null fits the picture.
const view = { x: width / 2, y: height / 2, zoom: null, pointer: null };
const decoded = new Map();
let shown = null, requests = 0, playback = 0;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const isOn = (id) => $(id).getAttribute("aria-pressed") === "true";
const sides = () => [$("left").selectedIndex, $("right").selectedIndex];
const scratch = (w, h) =>
  Object.assign(document.createElement("canvas"), { width: w, height: h }).getContext("2d", { willReadFrequently: true });

function picture(clip, frame) {
  const index = frame * labels.length + clip;
  if (!decoded.has(index)) {
    decoded.set(index, new Promise((resolve, reject) => {
      const image = new Image();
      Object.assign(image, { onload: () => resolve(image), onerror: reject, src: sources[index].textContent });
    }));
    if (decoded.size > Math.max(4, CACHED_PIXELS / (width * height))) decoded.delete(decoded.keys().next().value);
  }
  return decoded.get(index);
}

function pixels(image, x, y, w, h) {
  const context = scratch(w, h);
  context.drawImage(image, -x, -y);
  return context.getImageData(0, 0, w, h);
}

// Right less left, about mid-grey.
function difference(images) {
  const [left, right] = images.map((image) => pixels(image, 0, 0, width, height));
  const gain = Number($("gain").value), context = scratch(width, height);
  for (let i = 0; i < left.data.length; i++) {
    if (i % 4 < 3) right.data[i] = 128 + gain * (right.data[i] - left.data[i]);
  }
  context.putImageData(right, 0, 0);
  return context.canvas;
}

// In device pixels for each of the picture's.
function zoom() {
  const fitted = Math.min(canvas.width / width, canvas.height / height);
  return view.zoom ?? (fitted >= 2 ? Math.floor(fitted) : fitted);
}

const corner = () => [canvas.width / 2 - view.x * zoom(), canvas.height / 2 - view.y * zoom()].map(Math.round);

// The wipe runs over the part of the canvas that the picture covers.
function covered() {
  const [x] = corner();
  return [Math.max(x, 0), Math.min(x + width * zoom(), canvas.width)];
}

function wipeColumn() {
  const [low, high] = covered();
  return Math.round(low + ((high - low) * $("wipe").value) / 100);
}

function describePixel() {
  const [left, top] = corner(), [column, row] = view.pointer ?? [canvas.width / 2, canvas.height / 2];
  const [x, y] = [column - left, row - top].map((n) => Math.floor(n / zoom()));
  if (zoom() < 8 || x < 0 || y < 0 || x >= width || y >= height) return "";
  const colours = shown.images.map((image) => pixels(image, x, y, 1, 1).data.slice(0, 3).join(" "));
  return `x ${x}, y ${y}: ${colours.join(" | ")}`;
}

function draw() {
  canvas.width = Math.max(1, Math.round(canvas.clientWidth * devicePixelRatio));
  canvas.height = Math.max(1, Math.round(canvas.clientHeight * devicePixelRatio));
  if (!shown) return;
  const context = canvas.getContext("2d"), place = [...corner(), width * zoom(), height * zoom()];
  context.imageSmoothingEnabled = zoom() < 2 && zoom() !== 1;
  context.imageSmoothingQuality = "high";
  context.drawImage(shown.difference ?? shown.images[1], ...place);
  if (!shown.difference) {
    const column = wipeColumn();
    context.save();
    context.beginPath();
    context.rect(0, 0, column, canvas.height);
    context.clip();
    context.drawImage(shown.images[0], ...place);
    context.restore();
    context.fillStyle = "#fff";
    if ($("wipe").value % 100) context.fillRect(column, place[1], 1, place[3]);
  }
  $("zoom").textContent = `${Math.round(100 * zoom())}%`;
  $("pixel").textContent = describePixel();
}

// An identical frame's PSNR is infinite, so the mean leaves it out.
function describeScore(clip, frame) {
  if (!scores[clip]) return "";
  const text = (value) => (value === Infinity ? "identical" : `${value.toFixed(2)} dB`);
  const all = scores[clip].map(Number), others = all.filter((value) => value !== Infinity);
  if (frames === 1 || !others.length) return text(all[frame]);
  const mean = others.reduce((sum, value) => sum + value) / others.length;
  const without = others.length < frames ? `, without ${frames - others.length} identical` : "";
  return `${text(all[frame])} (mean ${text(mean)}${without})`;
}

async function show() {
  const request = ++requests, frame = Number($("frame").value), clips = sides();
  const images = await Promise.all(clips.map((clip) => picture(clip, frame)));
  if (request !== requests) return;
  shown = { images, difference: isOn("difference") ? difference(images) : null };
  $("position").textContent = `frame ${start + frame}`;
  [$("left-score").textContent, $("right-score").textContent] = clips.map((clip) => describeScore(clip, frame));
  $("gain").disabled = !shown.difference;
  $("wipe").disabled = Boolean(shown.difference);
  draw();
}

function step(count) {
  $("frame").value = (Number($("frame").value) + count + frames) % frames;
  return show();
}

function toggle(id) {
  $(id).setAttribute("aria-pressed", !isOn(id));
  return isOn(id);
}

async function play() {
  const own = ++playback;
  if (!toggle("play")) return;
  while (own === playback) {
    await Promise.all([step(1), new Promise((resolve) => setTimeout(resolve, 1000 / fps))]);
  }
}

function pan(right, down) {
  view.x = clamp(view.x + right / zoom(), 0, width);
  view.y = clamp(view.y + down / zoom(), 0, height);
  draw();
}

// To the next power of two, which gives all pixels one size. The canvas's point `about` stays.
function zoomBy(direction, about = [canvas.width / 2, canvas.height / 2]) {
  const before = zoom(), level = direction > 0 ? Math.floor(Math.log2(before)) : Math.ceil(Math.log2(before));
  view.zoom = clamp(2 ** (level + direction), 1 / MOST_ZOOM, MOST_ZOOM);
  const share = view.zoom / before - 1;
  pan((about[0] - canvas.width / 2) * share, (about[1] - canvas.height / 2) * share);
}

function setView(changes) {
  Object.assign(view, changes);
  draw();
}

function setWipe(percent) {
  $("wipe").value = percent;
  draw();
}

const fit = () => setView({ x: width / 2, y: height / 2, zoom: null });
const toggleDifference = () => (toggle("difference"), show());
const KEYS = {
  "[": () => setWipe($("wipe").value - 5),
  "]": () => setWipe(Number($("wipe").value) + 5),
  x: () => setWipe($("wipe").value < 50 ? 100 : 0),
  "+": () => zoomBy(1),
  "=": () => zoomBy(1),
  "-": () => zoomBy(-1),
  0: fit,
  1: () => setView({ zoom: 1 }),
  ",": () => step(-1),
  ".": () => step(1),
  d: toggleDifference,
};
// A control that has the focus uses these itself.
const CANVAS_KEYS = {
  " ": play,
  arrowleft: () => pan(-64, 0),
  arrowright: () => pan(64, 0),
  arrowup: () => pan(0, -64),
  arrowdown: () => pan(0, 64),
};

document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase(), isControl = event.target.matches("input, button, select");
  const action = KEYS[key] ?? (isControl ? null : CANVAS_KEYS[key]);
  const isShortcut = (event.ctrlKey && !event.altKey) || event.metaKey; // Ctrl with Alt is AltGr
  if (!action || isShortcut) return;
  event.preventDefault();
  view.pointer = null;
  action();
});

const onCanvas = (event) => [event.offsetX * devicePixelRatio, event.offsetY * devicePixelRatio];
const gripsWipe = ([x]) => !isOn("difference") && (view.zoom === null || Math.abs(x - wipeColumn()) < GRIP * devicePixelRatio);
let dragged = null, pressed = null;

function follow(event) {
  const [before, now] = [view.pointer, (view.pointer = onCanvas(event))], [low, high] = covered();
  canvas.style.cursor = gripsWipe(now) ? "ew-resize" : "grab";
  if (pressed && Math.hypot(now[0] - pressed[0], now[1] - pressed[1]) > JITTER * devicePixelRatio) {
    [dragged, pressed] = [gripsWipe(pressed) ? "wipe" : "picture", null]; // so a double-click moves nothing
  }
  if (dragged === "wipe") setWipe((100 * (now[0] - low)) / (high - low));
  else if (dragged && before) pan(before[0] - now[0], before[1] - now[1]);
  else if (shown) $("pixel").textContent = describePixel();
}

canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  pressed = view.pointer = onCanvas(event);
};
canvas.onpointermove = follow;
canvas.onpointerup = canvas.onpointercancel = () => (dragged = pressed = null);
canvas.ondblclick = (event) => zoomBy(1, onCanvas(event));
// Only with the focus, so that a notebook still scrolls past it.
let lastWheel = 0;
canvas.addEventListener("wheel", (event) => {
  if (!document.hasFocus() || !event.deltaY) return;
  event.preventDefault();
  if (event.timeStamp - lastWheel < 120) return;
  lastWheel = event.timeStamp;
  zoomBy(-Math.sign(event.deltaY), onCanvas(event));
}, { passive: false });

["left", "right"].forEach((id, side) => {
  $(id).append(...labels.map((label) => new Option(label)));
  $(id).selectedIndex = Math.min(side, labels.length - 1);
});
for (const id of ["left", "right", "frame", "gain"]) $(id).oninput = show;
for (const id of ["play", "frame", "position"]) $(id).hidden = frames === 1;
$("frame").max = frames - 1;
$("wipe").oninput = draw;
$("play").onclick = play;
$("in").onclick = () => zoomBy(1);
$("out").onclick = () => zoomBy(-1);
$("fit").onclick = fit;
$("difference").onclick = toggleDifference;
// After a click with the mouse, the keys go on driving the picture.
document.addEventListener("click", (event) => event.detail && event.target.matches("button") && canvas.focus());
new ResizeObserver(draw).observe($("stage"));
show();
