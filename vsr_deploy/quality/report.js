"use strict";
const [stage, divider, wipe, zoom, against] = ["stage", "divider", "wipe", "zoom", "against"].map((id) =>
  document.getElementById(id),
);
const frames = [...document.querySelectorAll("#frames input")];
const MOST_PIXEL_SIZE = 8; // on the screen, at the greatest zoom
const KEY_STEP = 0.1; // of the view
const centre = { x: 0.5, y: 0.5 }; // the point of the picture in the middle of the view
let drag = null;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const magnification = () => 2 ** zoom.valueAsNumber;
const shownFrame = () => frames.findIndex((frame) => frame.checked);

function draw() {
  const fitted = stage.clientWidth / stage.dataset.width;
  zoom.max = Math.max(Math.ceil(Math.log2(MOST_PIXEL_SIZE / fitted)), 2);
  const times = magnification();
  for (const axis of ["x", "y"]) centre[axis] = clamp(centre[axis], 0.5 / times, 1 - 0.5 / times);
  for (const picture of stage.querySelectorAll(".picture")) {
    picture.style.width = picture.style.height = `${100 * times}%`;
    picture.style.left = `${50 - 100 * times * centre.x}%`;
    picture.style.top = `${50 - 100 * times * centre.y}%`;
  }
  const roles = ["output", against?.value ?? "lanczos"];
  for (const image of stage.querySelectorAll("img")) {
    image.hidden = Number(image.dataset.frame) !== shownFrame() || !roles.includes(image.dataset.role);
  }
  stage.style.setProperty("--wipe", `${wipe.value}%`);
  stage.classList.toggle("zoomed", times > 1);
  // Smoothing by the browser would hide the very difference that one zooms in to see.
  stage.classList.toggle("blocky", times > 1 && times * fitted >= 2);
  const size = `${Math.round(100 * times * fitted)}%`;
  zoom.setAttribute("aria-valuetext", size);
  document.getElementById("zoom-value").textContent = size;
  document.getElementById("wipe-value").textContent = `${wipe.value}%`;
  document.getElementById("left-name").textContent = against?.selectedOptions[0].text ?? "Lanczos";
}

// By shares of the view.
function move(across, down) {
  centre.x += across / magnification();
  centre.y += down / magnification();
}

function follow(event) {
  if (drag?.pointer !== event.pointerId) return;
  const view = stage.getBoundingClientRect();
  if (drag.wipes) wipe.value = (100 * (event.clientX - view.left)) / view.width;
  else move((drag.x - event.clientX) / view.width, (drag.y - event.clientY) / view.height);
  Object.assign(drag, { x: event.clientX, y: event.clientY });
  draw();
}

stage.addEventListener("pointerdown", (event) => {
  if (!event.isPrimary || event.button !== 0) return;
  const wipes = magnification() === 1 || event.target === divider;
  drag = { pointer: event.pointerId, wipes, x: event.clientX, y: event.clientY };
  stage.setPointerCapture(event.pointerId);
  if (event.pointerType === "mouse") follow(event); // a finger may only mean to scroll the page
});
stage.addEventListener("pointermove", follow);
stage.addEventListener("lostpointercapture", () => (drag = null));

const turn = (by) => (frames[(shownFrame() + by + frames.length) % frames.length].checked = true);
const ANY_VIEW = {
  "+": () => (zoom.valueAsNumber += 0.5),
  "=": () => (zoom.valueAsNumber += 0.5),
  "-": () => (zoom.valueAsNumber -= 0.5),
  0: () => (zoom.valueAsNumber = 0),
  n: () => turn(1),
  p: () => turn(-1),
};
const FITTED = { arrowleft: () => (wipe.valueAsNumber -= 5), arrowright: () => (wipe.valueAsNumber += 5) };
const ZOOMED = {
  arrowleft: () => move(-KEY_STEP, 0),
  arrowright: () => move(KEY_STEP, 0),
  arrowup: () => move(0, -KEY_STEP),
  arrowdown: () => move(0, KEY_STEP),
};
stage.addEventListener("keydown", (event) => {
  const action = { ...ANY_VIEW, ...(magnification() > 1 ? ZOOMED : FITTED) }[event.key.toLowerCase()];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
  draw();
});

document.addEventListener("input", draw);
addEventListener("resize", draw);
stage.style.setProperty("--aspect", stage.dataset.aspect);
draw();
