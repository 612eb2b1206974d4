// The wiring between the viewer's state and its buttons, keys and gestures.
import { listen } from "./gestures.js";
import { readOut } from "./readout.js";

export const LAYERS = ["mean", "map", "counts", "error", "samples"]; // the viewer opens on the first it has
const KEY_STEP = 40; // CSS pixels that an arrow key moves the sky

/** Put the scene's names and choices into the controls. */
export function fillControls(viewer) {
  const { parts, scene } = viewer;
  const title = (name) => name[0].toUpperCase() + name.slice(1);
  parts.title.textContent = scene.title;
  parts.title.hidden = !scene.title;
  parts.tracer.append(...scene.tracers.map((tracer, number) => new Option(tracer.name, number)));
  parts.tracer.hidden = scene.tracers.length < 2;
  parts.depth.max = scene.tracers.length - 1;
  parts.depth.hidden = scene.tracers.length < (scene.areShells ? 2 : 5);
  parts.frame.append(...Object.keys(scene.frames).map((name) => new Option(title(name), name)));
  parts.frame.hidden = parts.frame.length < 2;
  parts.markers.hidden = scene.markers.length === 0;
  parts.expand.hidden = !document.fullscreenEnabled;
  const names = new Set(scene.markers.map((marker) => marker.name).filter(Boolean));
  parts.names.append(...[...names].map((name) => new Option(name)));
}

/** Let the buttons, the menus and the keys drive the viewer. */
export function connectControls(viewer) {
  const { parts, camera } = viewer;
  const tracerNumber = () => viewer.scene.tracers.indexOf(viewer.tracer);
  const zoomBy = (factor) => viewer.move(() => camera.zoomAt(factor, camera.width / 2, camera.height / 2));
  const pan = (dx, dy) => {
    viewer.pointer = null;
    viewer.move(() => camera.pan(KEY_STEP * dx, KEY_STEP * dy));
  };
  // Each command, with its button if it has one, and its keys.
  const commands = [
    [parts.counts, ["c"], () => viewer.showLayer("counts")],
    [parts.mean, ["m"], () => viewer.showLayer(viewer.has("mean") ? "mean" : "map")],
    [parts.map, [], () => viewer.showLayer("map")],
    [parts.error, ["e"], () => viewer.showLayer("error")],
    [parts.samples, ["s"], () => viewer.showLayer("samples")],
    [parts.play, [" "], () => viewer.togglePlay()],
    [null, [","], () => viewer.showSample(viewer.sampleNumber - 1)],
    [null, ["."], () => viewer.showSample(viewer.sampleNumber + 1)],
    [null, ["[", "pageup"], () => viewer.showTracer(tracerNumber() - 1)],
    [null, ["]", "pagedown"], () => viewer.showTracer(tracerNumber() + 1)],
    [parts.globe, ["p"], () => viewer.toggleGlobe()],
    [parts.graticule, ["g"], () => viewer.toggle("graticule")],
    [parts.outline, ["o"], () => viewer.toggle("outline")],
    [parts.markers, ["k"], () => viewer.toggle("markers")],
    [parts.lock, ["l"], () => viewer.toggle("lock")],
    [parts.zoomIn, ["+", "="], () => zoomBy(1.5)],
    [parts.zoomOut, ["-", "_"], () => zoomBy(1 / 1.5)],
    [parts.home, ["0", "home"], () => viewer.goHome()],
    [parts.expand, ["f"], () => viewer.toggleFullScreen()],
    [parts.help, ["?"], () => viewer.toggleHelp()],
    [null, ["/"], () => parts.search.focus()],
    [null, ["arrowleft"], () => pan(1, 0)],
    [null, ["arrowright"], () => pan(-1, 0)],
    [null, ["arrowup"], () => pan(0, 1)],
    [null, ["arrowdown"], () => pan(0, -1)],
  ];
  for (const [element, , run] of commands) element?.addEventListener("click", run);

  parts.root.addEventListener("keydown", (event) => {
    const key = event.key.toLowerCase();
    if (key === "escape") parts.keys.hidden = true;
    const isShortcut = event.metaKey || (event.ctrlKey && !event.altKey); // Ctrl with Alt types [ and ]
    const isForControl =
      event.target.matches("select, [type=text]") ||
      (event.target.matches("[type=range]") && /^(arrow|page|home)/.test(key)) ||
      (event.target.matches("button") && key === " ");
    const command = commands.find(([, keys]) => keys.includes(key));
    if (isShortcut || isForControl || !command) return;
    event.preventDefault();
    event.stopPropagation();
    parts.readout.ariaLive = "polite"; // a screen reader follows the keys, but not every move of a mouse
    command[2]();
  });
  parts.tracer.addEventListener("input", () => viewer.showTracer(Number(parts.tracer.value)));
  parts.depth.addEventListener("input", () => viewer.showTracer(Number(parts.depth.value)));
  parts.sample.addEventListener("input", () => viewer.showSample(Number(parts.sample.value)));
  parts.frame.addEventListener("input", () => viewer.showFrame(parts.frame.value));
  parts.search.addEventListener(
    "keydown",
    (event) => event.key === "Enter" && viewer.search(parts.search.value),
  );
  parts.search.addEventListener("input", (event) => {
    const wasPicked = !event.inputType || event.inputType === "insertReplacementText"; // from the list
    if (wasPicked) viewer.search(parts.search.value);
  });
  parts.stage.addEventListener("focus", () => viewer.redraw());
  parts.stage.addEventListener("blur", () => viewer.redraw());
}

/** Let the mouse and fingers drive it. */
export function connectStage(viewer, ownsWheel) {
  const { camera } = viewer;
  const point = (place, isPinned = false) => {
    viewer.pointer = place && { place, isPinned };
    viewer.parts.readout.ariaLive = "off";
    if (isPinned || viewer.hasCrossHairs) viewer.redraw();
    if (!viewer.isMoving) readOut(viewer); // or else the next frame will
  };
  const on = {
    point,
    grab: () => {
      viewer.motion = null;
      viewer.parts.keys.hidden = true;
    },
    pan: (dx, dy) => viewer.move(() => camera.pan(dx, dy)),
    zoom: (factor, place) => viewer.move(() => camera.zoomAt(factor, ...place)),
    flick: (velocity) => viewer.glide(velocity),
    tap: (place) => point(place, true),
    doubleTap: (place) => {
      const target = viewer.overlay.markerAt(...place)?.vector ?? camera.unproject(...place);
      if (target) viewer.flyTo(target, camera.zoom * 3);
    },
    wheelIgnored: () => viewer.toast("Click the sky, and then scroll to zoom."),
  };
  listen(viewer.parts.stage, on, ownsWheel);
}

/** Bring the controls up to date with the viewer's state. */
export function showState(viewer) {
  const { parts, tracer, camera, scene } = viewer;
  const press = (element, isOn) => element.setAttribute("aria-pressed", isOn);
  for (const layer of LAYERS) {
    parts[layer].hidden = !viewer.has(layer);
    press(parts[layer], layer === viewer.layer);
  }
  for (const [option, isOn] of Object.entries(viewer.shown)) press(parts[option], isOn);
  press(parts.globe, camera.isGlobe);
  press(parts.play, viewer.isPlaying);
  parts.outline.hidden = !viewer.has("observed");
  parts.film.hidden = tracer.samples.length < 2;
  parts.sample.max = tracer.samples.length - 1;
  parts.tracer.value = parts.depth.value = scene.tracers.indexOf(tracer);
  parts.depth.ariaValueText = tracer.name;
  parts.mock.hidden = !tracer.mock;
  parts.about.textContent = tracer.about;
  parts.note.hidden = tracer.leftOut.length === 0;
  parts.note.textContent = `To keep the size down, ${tracer.leftOut.join("; ")}.`;
  parts.bar.style.background = viewer.palette.gradient;
  parts.search.placeholder = `Go to ${viewer.symbols.join(", ")}${parts.names.children.length ? " or name" : ""}`;
}
