"use strict";
const byId = (id) => document.getElementById(id);
const [stage, divider, wipe, zoom, play] = ["stage", "divider", "wipe", "zoom", "play"].map(byId);
const moments = [...document.querySelectorAll("#frames input")];
const clips = [...byId("clips").children];
const views = [...document.querySelectorAll(".view")];
const MOST_PIXEL_SIZE = 8; // on the screen, at the greatest zoom
const KEY_STEP = 0.1; // of the view
const FRAME_MS = 1000 / 12; // a loop is short, so it is played slowly
const COPIED_MS = 2000;
const centre = { x: 0.5, y: 0.5 }; // the point of the picture in the middle of every view
let drag = null;
let timer = null; // while the loop plays
let step = 0; // of the loop, which runs forwards and then backwards, so that it never jumps

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const percent = (share) => `${100 * share}%`;
const magnification = () => 2 ** zoom.valueAsNumber;
const shownMoment = () => moments.find((moment) => moment.checked);

// Put the clip of the layer's version into it, unless it is there already.
function fill(layer) {
  const moment = shownMoment().value;
  const clip = clips.find(({ dataset }) => dataset.moment === moment && dataset.version === layer.dataset.version);
  layer.classList.toggle("empty", !clip);
  if (layer.clip === clip) return;
  layer.clip = clip;
  const frames = [...(clip?.children ?? [])].map((frame) => frame.cloneNode());
  for (const frame of frames) {
    const [left, top, right, bottom] = clip.dataset.region.split(" ").map(Number);
    const size = { width: percent(right - left), height: percent(bottom - top) };
    Object.assign(frame.style, { left: percent(left), top: percent(top), ...size });
  }
  layer.firstElementChild.replaceChildren(...frames);
}

function showFrame() {
  for (const picture of document.querySelectorAll(".picture")) {
    const frames = [...picture.children];
    const period = Math.max(2 * (frames.length - 1), 1);
    const phase = ((step % period) + period) % period;
    frames.forEach((frame, index) => (frame.hidden = index !== Math.min(phase, period - phase)));
  }
}

function draw() {
  const { width, aspect, caption } = shownMoment().dataset;
  byId("viewer").style.setProperty("--aspect", aspect);
  byId("caption").textContent = caption;
  for (const side of ["left", "right"]) {
    const choice = byId(`${side}-choice`);
    byId(side).dataset.version = choice.value;
    byId(`${side}-name`).textContent = choice.selectedOptions[0].text;
  }
  document.querySelectorAll(".layer").forEach(fill);
  showFrame();
  play.disabled = !clips.some((clip) => clip.dataset.moment === shownMoment().value && clip.children.length > 1);

  const fitted = stage.clientWidth / width;
  zoom.max = Math.max(Math.ceil(Math.log2(MOST_PIXEL_SIZE / fitted)), 2);
  const times = magnification();
  for (const axis of ["x", "y"]) centre[axis] = clamp(centre[axis], 0.5 / times, 1 - 0.5 / times);
  for (const picture of document.querySelectorAll(".picture")) {
    picture.style.width = picture.style.height = percent(times);
    picture.style.left = percent(0.5 - times * centre.x);
    picture.style.top = percent(0.5 - times * centre.y);
  }
  for (const view of views) {
    view.classList.toggle("zoomed", times > 1);
    // Smoothing by the browser would hide the very difference that one zooms in to see.
    view.classList.toggle("blocky", times > 1 && (times * view.clientWidth) / width >= 2);
  }
  stage.style.setProperty("--wipe", `${wipe.value}%`);
  const size = `${Math.round(100 * times * fitted)}%`;
  zoom.setAttribute("aria-valuetext", size);
  byId("zoom-value").textContent = size;
  byId("wipe-value").textContent = `${wipe.value}%`;
}

function setPlaying(isPlaying) {
  clearInterval(timer);
  timer = isPlaying ? setInterval(() => advance(1), FRAME_MS) : null;
  play.textContent = isPlaying ? "Pause" : "Play";
}

function advance(by) {
  step += by;
  showFrame();
}

// By shares of the view.
function move(across, down) {
  centre.x += across / magnification();
  centre.y += down / magnification();
}

function beginDrag(event) {
  if (!event.isPrimary || event.button !== 0) return;
  const view = event.currentTarget;
  const wipes = view === stage && (magnification() === 1 || event.target === divider);
  drag = { pointer: event.pointerId, wipes, x: event.clientX, y: event.clientY };
  view.setPointerCapture(event.pointerId);
  if (event.pointerType === "mouse") follow(event); // a finger may only mean to scroll the page
}

function follow(event) {
  if (drag?.pointer !== event.pointerId) return;
  const box = event.currentTarget.getBoundingClientRect();
  if (drag.wipes) wipe.value = (100 * (event.clientX - box.left)) / box.width;
  else move((drag.x - event.clientX) / box.width, (drag.y - event.clientY) / box.height);
  Object.assign(drag, { x: event.clientX, y: event.clientY });
  draw();
}

function turn(by) {
  moments[(moments.indexOf(shownMoment()) + by + moments.length) % moments.length].checked = true;
}

function stepBy(by) {
  setPlaying(false);
  advance(by);
}

const ANY_VIEW = {
  "+": () => (zoom.valueAsNumber += 0.5),
  "=": () => (zoom.valueAsNumber += 0.5),
  "-": () => (zoom.valueAsNumber -= 0.5),
  0: () => (zoom.valueAsNumber = 0),
  n: () => turn(1),
  p: () => turn(-1),
};
const LOOP = play.hidden ? {} : { " ": () => setPlaying(!timer), ",": () => stepBy(-1), ".": () => stepBy(1) };
const FITTED = { arrowleft: () => (wipe.valueAsNumber -= 5), arrowright: () => (wipe.valueAsNumber += 5) };
const ZOOMED = {
  arrowleft: () => move(-KEY_STEP, 0),
  arrowright: () => move(KEY_STEP, 0),
  arrowup: () => move(0, -KEY_STEP),
  arrowdown: () => move(0, KEY_STEP),
};

function takeKey(event) {
  const action = { ...ANY_VIEW, ...LOOP, ...(magnification() > 1 ? ZOOMED : FITTED) }[event.key.toLowerCase()];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
  draw();
}

// The first version stays on the left, as the one to compare with.
function showInWipe({ currentTarget: button }) {
  const isFirst = button.value === byId("left-choice").options[0].value;
  byId(isFirst ? "left-choice" : "right-choice").value = button.value;
  draw();
  stage.focus({ preventScroll: true });
  stage.scrollIntoView({ block: "center" });
}

async function copy({ currentTarget: button }) {
  const command = button.previousElementSibling;
  try {
    await navigator.clipboard.writeText(command.textContent);
    button.textContent = "Copied";
  } catch {
    // A browser gives no clipboard to a page that comes over plain HTTP.
    getSelection().selectAllChildren(command);
    button.textContent = "Selected";
  }
  setTimeout(() => (button.textContent = "Copy"), COPIED_MS);
}

for (const view of views) {
  view.addEventListener("pointerdown", beginDrag);
  view.addEventListener("pointermove", follow);
  view.addEventListener("lostpointercapture", () => (drag = null));
  view.addEventListener("keydown", takeKey);
}
for (const button of document.querySelectorAll(".to-wipe")) button.addEventListener("click", showInWipe);
for (const button of document.querySelectorAll(".copy")) button.addEventListener("click", copy);
play.addEventListener("click", () => setPlaying(!timer));
document.addEventListener("input", draw);
addEventListener("resize", draw);
draw();
setPlaying(!play.hidden && !matchMedia("(prefers-reduced-motion: reduce)").matches);
