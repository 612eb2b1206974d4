// The viewer: its state, what changes it, and the loop that draws it.
import { cellOf, ringNumber } from "./healpix.js";
import { Camera, DEGREE, along, clamp, fromDegrees, toDegrees } from "./camera.js";
import { Maps, written } from "./maps.js";
import { Painter } from "./painter.js";
import { Overlay } from "./overlay.js";
import { listen } from "./gestures.js";
import { buildPanel, drawTicks, setText } from "./panel.js";

const LAYERS = ["mean", "map", "counts", "error", "samples"]; // the viewer opens on the first that it has
const QUANTITIES = { mean: "overdensity δ", map: "value", counts: "galaxies in a pixel", error: "error of δ" };
const SYMBOLS = { galactic: ["l", "b"], equatorial: ["RA", "Dec"], ecliptic: ["λ", "β"] };

// Times are in milliseconds.
const SAMPLE_TIME = 700; // for the film to go from one sample to the next
const FLIGHT_TIME = 550;
const GLIDE_TIME = 220; // in which a flick slows by a factor e
const COLOUR_TIME = 90; // in which the colour scale covers most of the way to its new ends
const REST_TIME = 140; // after the last move, until the map is drawn in full detail
const TOAST_TIME = 2200;
// While the view moves, its dots are made coarser or finer to keep the script's time in this range.
const FRAME_TIMES = [5, 12];
const DENSITIES = [0.35, 0.5, 0.7, 1, 1.4, 2]; // dots to a CSS pixel. Each step doubles their number

const FEWEST_PIXELS = 4; // of the map, across the stage at the highest zoom
const PIXELS_ON_ARRIVAL = 30; // the same, after a flight to a place
const KEY_STEP = 40; // CSS pixels that an arrow key moves the sky

export class Viewer {
  constructor(parent, scene, bytes, { fillsPage = false } = {}) {
    this.scene = scene;
    this.parts = buildPanel(parent);
    this.parts.root.classList.toggle("gd-page", fillsPage);
    this.maps = new Maps(bytes);
    this.painter = new Painter(this.parts.picture);
    this.overlay = new Overlay(this.parts.overlay);
    this.frameName = Object.keys(scene.frames)[0];
    this.camera = new Camera(scene.frames[this.frameName]);
    this.isCalm = matchMedia("(prefers-reduced-motion: reduce)").matches;

    this.tracer = scene.tracers[0];
    this.wantedLayer = LAYERS[0];
    this.shown = { graticule: true, outline: true, markers: true, lock: false };
    this.film = 0; // the sample shown. While the film plays, it runs on between whole numbers
    this.isPlaying = false;
    this.pointer = null; // where the read-out is taken; null is the centre
    this.motion = null; // a function that moves the camera for so many milliseconds, and says if it goes on
    this.limits = null; // of the colour scale
    this.detail = DENSITIES.indexOf(1);
    this.lastMove = -Infinity;
    this.lastFrame = null;

    this.fillControls();
    this.connectControls();
    this.connectStage(fillsPage && window.top === window);
    this.observer = new ResizeObserver(() => this.resize());
    this.observer.observe(this.parts.stage);
    this.update();
    if (fillsPage && window.top === window) this.parts.stage.focus({ focusVisible: false });
  }

  close() {
    this.observer.disconnect();
    cancelAnimationFrame(this.request);
    this.parts.root.remove();
  }

  // What is shown

  has(layer) {
    return layer === "samples" ? this.tracer.samples.length > 0 : layer in this.tracer.maps;
  }

  get layer() {
    return [this.wantedLayer, ...LAYERS].find((layer) => this.has(layer));
  }

  get sampleNumber() {
    return Math.round(this.film) % Math.max(this.tracer.samples.length, 1);
  }

  /** The packed map whose values the read-out gives. */
  get packed() {
    return this.layer === "samples" ? this.tracer.samples[this.sampleNumber] : this.tracer.maps[this.layer];
  }

  /** The packed maps, with their weights, whose sum is the picture. */
  get terms() {
    const { samples, maps } = this.tracer;
    const share = this.film % 1;
    if (this.layer !== "samples" || share === 0 || this.isCalm) return [[this.packed, 1]];
    const [from, to] = [0, 1].map((k) => samples[(Math.floor(this.film) + k) % samples.length]);
    if (from.nside !== maps.mean.nside) return [[from, 1 - share], [to, share]];
    // A plain cross-fade would lose half of the variance midway. A turn about the mean keeps it.
    const [cosine, sine] = [Math.cos((share * Math.PI) / 2), Math.sin((share * Math.PI) / 2)];
    return [[from, cosine], [to, sine], [maps.mean, 1 - cosine - sine]];
  }

  /** The radians across a pixel of the map. */
  get pixelSide() {
    return Math.sqrt(Math.PI / 3) / this.tracer.nside;
  }

  // What changes it

  showLayer(layer) {
    if (!this.has(layer)) return;
    const isOverdensity = (each) => each === "mean" || each === "samples";
    if (layer !== this.layer && !(isOverdensity(layer) && isOverdensity(this.layer))) this.shown.lock = false;
    if (layer !== "samples") this.stop();
    this.wantedLayer = layer;
    this.update();
  }

  showTracer(number) {
    this.tracer = this.scene.tracers[clamp(number, 0, this.scene.tracers.length - 1)];
    if (this.tracer.samples.length < 2) this.stop();
    this.update();
  }

  showSample(number) {
    if (!this.has("samples")) return;
    this.stop();
    this.film = (number + this.tracer.samples.length) % this.tracer.samples.length;
    this.showLayer("samples");
  }

  togglePlay() {
    if (this.tracer.samples.length < 2) return;
    if (this.isPlaying) this.stop();
    else this.isPlaying = true;
    this.showLayer("samples");
  }

  stop() {
    this.isPlaying = false;
    this.film = this.sampleNumber;
  }

  toggle(option) {
    this.shown[option] = !this.shown[option];
    this.update();
  }

  /** Change the projection. A close-up keeps its scale. */
  toggleGlobe() {
    const { camera } = this;
    const scale = camera.scale;
    camera.isGlobe = !camera.isGlobe;
    if (camera.zoom > 1) camera.zoom = Math.max((camera.zoom * scale) / camera.scale, 1);
    this.update();
  }

  /** Change the coordinates. A close-up stays on its place, and the whole sky turns to the new origin. */
  showFrame(name) {
    this.frameName = name;
    this.camera.frame = this.scene.frames[name];
    if (this.camera.zoom === 1) this.goHome();
    else this.flyTo(this.camera.centre, this.camera.zoom);
    this.update();
  }

  toggleFullScreen() {
    if (document.fullscreenElement) document.exitFullscreen();
    else if (document.fullscreenEnabled) this.parts.root.requestFullscreen();
  }

  toggleHelp() {
    this.parts.keys.hidden = !this.parts.keys.hidden;
  }

  /** Move the camera at once, by a function of it. */
  move(change) {
    this.motion = null;
    change(this.camera);
    this.lastMove = performance.now();
    this.redraw();
  }

  flyTo(target, zoom) {
    const { camera } = this;
    const goal = clamp(zoom, 1, camera.mostZoom);
    const eased = (time) => (1 - Math.cos(Math.PI * Math.min(time / FLIGHT_TIME, 1))) / 2;
    let time = 0;
    this.motion = (elapsed) => {
      const done = eased(time);
      time += this.isCalm ? FLIGHT_TIME : elapsed;
      const share = time >= FLIGHT_TIME ? 1 : (eased(time) - done) / (1 - done); // of what is left
      camera.approach(target, share);
      camera.zoom = share === 1 ? goal : camera.zoom * (goal / camera.zoom) ** share;
      return share < 1;
    };
    this.redraw();
  }

  visit(vector) {
    this.pointer = null;
    this.flyTo(vector, Math.max(this.camera.zoom, this.camera.zoomFor(PIXELS_ON_ARRIVAL * this.pixelSide)));
  }

  goHome() {
    this.flyTo(this.camera.frame[0], 1);
  }

  glide(velocity) {
    if (this.isCalm) return;
    let [vx, vy] = velocity;
    this.motion = (elapsed) => {
      const kept = Math.exp(-elapsed / GLIDE_TIME);
      this.camera.pan(vx * GLIDE_TIME * (1 - kept), vy * GLIDE_TIME * (1 - kept));
      [vx, vy] = [vx * kept, vy * kept];
      return Math.hypot(vx, vy) * GLIDE_TIME > 2; // pixels still to go
    };
    this.redraw();
  }

  /** Go to a marker's name, or to two numbers of degrees in the coordinates shown. */
  search(text) {
    const wanted = text.trim().toLowerCase();
    if (!wanted) return;
    const named = (test) => this.scene.markers.find((marker) => test(marker.name.toLowerCase()));
    const numbers = wanted.replaceAll("−", "-").split(/[\s,;°]+/).filter(Boolean).map(Number);
    const isPosition = numbers.length === 2 && numbers.every(Number.isFinite) && Math.abs(numbers[1]) <= 90;
    const marker = named((name) => name === wanted) ?? (isPosition ? null : named((name) => name.includes(wanted)));
    if (!marker && !isPosition) return this.toast("Give a marker's name, or a longitude and a latitude in degrees.");
    this.visit(marker ? marker.vector : fromDegrees(this.camera.frame, ...numbers));
    this.parts.search.value = "";
    this.parts.stage.focus({ preventScroll: true });
  }

  toast(text) {
    Object.assign(this.parts.toast, { textContent: text, hidden: false });
    clearTimeout(this.toastTimer);
    this.toastTimer = setTimeout(() => (this.parts.toast.hidden = true), TOAST_TIME);
  }

  resize() {
    const { camera, scene } = this;
    const { clientWidth: width, clientHeight: height } = this.parts.stage;
    if (width === 0 || height === 0) return; // a hidden tab
    Object.assign(camera, { width, height });
    if (!this.hasOpened) {
      this.hasOpened = true;
      camera.isGlobe = width < 1.2 * height; // the whole sky would be tiny in so narrow a window
      if (scene.opening) {
        camera.approach(scene.opening.vector, 1);
        camera.zoom = Math.max(camera.zoomFor(scene.opening.side), 1);
      }
    }
    this.update();
  }

  // The controls

  fillControls() {
    const { parts, scene } = this;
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

    this.colours = {};
    for (const [name, hex] of Object.entries(scene.colours)) {
      const bytes = Uint8Array.from(hex.match(/../g), (pair) => parseInt(pair, 16));
      const stops = hex.match(/.{8}/g).filter((_, k) => k % 15 === 0);
      const gradient = `linear-gradient(to right, #${stops.join(", #")})`;
      this.colours[name] = { table: new Int32Array(bytes.buffer), gradient };
    }
  }

  connectControls() {
    const { parts, camera } = this;
    const tracerNumber = () => this.scene.tracers.indexOf(this.tracer);
    const zoomBy = (factor) => this.move(() => camera.zoomAt(factor, camera.width / 2, camera.height / 2));
    const pan = (dx, dy) => {
      this.pointer = null;
      this.move(() => camera.pan(KEY_STEP * dx, KEY_STEP * dy));
    };
    // Each command, with its button if it has one, and its keys.
    const commands = [
      [parts.counts, ["c"], () => this.showLayer("counts")],
      [parts.mean, ["m"], () => this.showLayer(this.has("mean") ? "mean" : "map")],
      [parts.map, [], () => this.showLayer("map")],
      [parts.error, ["e"], () => this.showLayer("error")],
      [parts.samples, ["s"], () => this.showLayer("samples")],
      [parts.play, [" "], () => this.togglePlay()],
      [null, [","], () => this.showSample(this.sampleNumber - 1)],
      [null, ["."], () => this.showSample(this.sampleNumber + 1)],
      [null, ["[", "pageup"], () => this.showTracer(tracerNumber() - 1)],
      [null, ["]", "pagedown"], () => this.showTracer(tracerNumber() + 1)],
      [parts.globe, ["p"], () => this.toggleGlobe()],
      [parts.graticule, ["g"], () => this.toggle("graticule")],
      [parts.outline, ["o"], () => this.toggle("outline")],
      [parts.markers, ["k"], () => this.toggle("markers")],
      [parts.lock, ["l"], () => this.toggle("lock")],
      [parts.zoomIn, ["+", "="], () => zoomBy(1.5)],
      [parts.zoomOut, ["-", "_"], () => zoomBy(1 / 1.5)],
      [parts.home, ["0", "home"], () => this.goHome()],
      [parts.expand, ["f"], () => this.toggleFullScreen()],
      [parts.help, ["?"], () => this.toggleHelp()],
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
    parts.tracer.addEventListener("input", () => this.showTracer(Number(parts.tracer.value)));
    parts.depth.addEventListener("input", () => this.showTracer(Number(parts.depth.value)));
    parts.sample.addEventListener("input", () => this.showSample(Number(parts.sample.value)));
    parts.frame.addEventListener("input", () => this.showFrame(parts.frame.value));
    parts.search.addEventListener("keydown", (event) => event.key === "Enter" && this.search(parts.search.value));
    parts.search.addEventListener("input", (event) => {
      const wasPicked = !event.inputType || event.inputType === "insertReplacementText"; // from the list
      if (wasPicked) this.search(parts.search.value);
    });
    parts.stage.addEventListener("focus", () => this.redraw());
    parts.stage.addEventListener("blur", () => this.redraw());
  }

  connectStage(ownsWheel) {
    const { camera } = this;
    const point = (place, isPinned = false) => {
      this.pointer = place && { place, isPinned };
      this.parts.readout.ariaLive = "off";
      if (isPinned || this.hasCrossHairs) this.redraw();
      if (performance.now() - this.lastMove >= REST_TIME) this.readOut(); // or else the next frame will
    };
    const on = {
      point,
      grab: () => {
        this.motion = null;
        this.parts.keys.hidden = true;
      },
      pan: (dx, dy) => this.move(() => camera.pan(dx, dy)),
      zoom: (factor, place) => this.move(() => camera.zoomAt(factor, ...place)),
      flick: (velocity) => this.glide(velocity),
      tap: (place) => point(place, true),
      doubleTap: (place) => {
        const target = this.overlay.markerAt(...place)?.vector ?? camera.unproject(...place);
        if (target) this.flyTo(target, camera.zoom * 3);
      },
      wheelIgnored: () => this.toast("Click the sky, and then scroll to zoom."),
    };
    listen(this.parts.stage, on, ownsWheel);
  }

  /** Bring the controls, and then the picture, up to date with the state. */
  update() {
    const { parts, tracer, camera, scene } = this;
    const press = (element, isOn) => element.setAttribute("aria-pressed", isOn);
    for (const layer of LAYERS) {
      parts[layer].hidden = !this.has(layer);
      press(parts[layer], layer === this.layer);
    }
    for (const [option, isOn] of Object.entries(this.shown)) press(parts[option], isOn);
    press(parts.globe, camera.isGlobe);
    press(parts.play, this.isPlaying);
    parts.outline.hidden = !this.has("observed");
    parts.film.hidden = tracer.samples.length < 2;
    parts.sample.max = tracer.samples.length - 1;
    parts.tracer.value = parts.depth.value = scene.tracers.indexOf(tracer);
    parts.depth.ariaValueText = tracer.name;
    parts.mock.hidden = !tracer.mock;
    parts.about.textContent = tracer.about;
    parts.note.hidden = tracer.leftOut.length === 0;
    parts.note.textContent = `To keep the size down, ${tracer.leftOut.join("; ")}.`;
    parts.bar.style.background = this.palette.gradient;
    parts.search.placeholder = `Go to ${this.symbols.join(", ")}${parts.names.children.length ? " or name" : ""}`;
    camera.mostZoom = Math.max(camera.zoomFor(FEWEST_PIXELS * this.pixelSide), 4);
    this.redraw();
  }

  get palette() {
    return this.colours[this.layer === "error" ? "viridis" : "magma"];
  }

  get symbols() {
    return SYMBOLS[this.frameName] ?? ["lon", "lat"];
  }

  // Drawing

  /** Ask for a frame. The viewer is "busy" until the picture is final. */
  redraw() {
    this.parts.root.ariaBusy = "true";
    this.request ??= requestAnimationFrame((time) => this.frame(time));
  }

  frame(time) {
    const started = performance.now();
    const elapsed = time - (this.lastFrame ?? time - 16);
    this.request = null;
    this.lastFrame = null;
    if (!this.hasOpened || this.parts.stage.clientWidth === 0) return; // `resize` wakes it

    if (this.motion) {
      if (!this.motion(elapsed)) this.motion = null;
      this.lastMove = started;
    }
    if (this.isPlaying) this.film = (this.film + Math.min(elapsed / SAMPLE_TIME, 1)) % this.tracer.samples.length;
    if (!this.loadMaps()) return;

    const isMoving = started - this.lastMove < REST_TIME;
    let density = this.isPlaying ? 1 : DENSITIES.at(-1);
    if (isMoving) density = DENSITIES[this.detail];
    const hasMoved = this.painter.aim(this.camera, this.tracer, Math.min(density, devicePixelRatio), isMoving);
    const isSettled = this.followView(hasMoved, elapsed);
    const terms = this.terms.map(([packed, weight]) => [this.maps.get(packed), weight]);
    const observed = this.shown.outline && this.maps.get(this.tracer.maps.observed);
    this.painter.paint(terms, this.limits, this.palette.table, observed);

    const isKeyed = !this.pointer && this.parts.stage.matches(":focus");
    this.hasCrossHairs = isKeyed || this.pointer?.isPinned;
    this.overlay.draw(this.camera, {
      graticule: this.shown.graticule,
      markers: this.shown.markers ? this.scene.markers : [],
      crossHairs: this.hasCrossHairs && this.probe,
    });
    this.readOut();

    if (isMoving && hasMoved) this.adaptDetail(performance.now() - started);
    if (isMoving || this.isPlaying || !isSettled) {
      this.lastFrame = time;
      this.redraw();
    } else {
      this.parts.root.ariaBusy = "false";
    }
  }

  /** Start to unpack what this frame and the film's next need. Returns whether this frame's maps are ready. */
  loadMaps() {
    const { maps, samples, nside } = this.tracer;
    const needed = [...Object.values(maps), ...this.terms.map(([packed]) => packed)];
    if (this.layer === "samples") needed.push(samples[0]);
    if (this.isPlaying) this.maps.load(samples[(Math.floor(this.film) + 2) % samples.length], nside);
    const missing = needed.filter((packed) => !this.maps.get(packed));
    if (missing.length === 0) return true;
    Promise.all(missing.map((packed) => this.maps.load(packed, nside))).then(
      () => this.redraw(),
      (error) => Object.assign(this.parts.note, { hidden: false, textContent: `The maps cannot be read: ${error}` }),
    );
    return false;
  }

  /** Ease the colour scale towards the values in view. Returns whether it has arrived. */
  followView(hasMoved, elapsed) {
    if (this.shown.lock && this.limits) {
      this.scaled = null; // so that unlocking sets the scale anew
      return true;
    }
    // All samples take the scale of the first, so that the film does not flicker.
    const packed = this.layer === "samples" ? this.tracer.samples[0] : this.packed;
    const isNewMap = packed !== this.scaled;
    this.scaled = packed;
    if (hasMoved || isNewMap) {
      this.goal = this.painter.limits(this.maps.get(packed)) ?? this.limits ?? [0, 1];
    }
    if (this.limits === this.goal) return true;
    const left = Math.exp(-elapsed / COLOUR_TIME);
    const gaps = this.goal.map((end, k) => (isNewMap || this.isCalm ? 0 : (this.limits[k] - end) * left));
    const hasArrived = gaps.every((gap) => Math.abs(gap) < (this.goal[1] - this.goal[0]) / 200);
    this.limits = hasArrived ? this.goal : this.goal.map((end, k) => end + gaps[k]);
    drawTicks(this.parts.ticks, this.limits);
    return hasArrived;
  }

  adaptDetail(milliseconds) {
    this.frameTime = (2 * (this.frameTime ?? FRAME_TIMES[0]) + milliseconds) / 3; // one slow frame is no trend
    const canRise = DENSITIES[this.detail] < Math.min(devicePixelRatio, DENSITIES.at(-1));
    if (this.frameTime > FRAME_TIMES[1] && this.detail > 0) {
      this.detail--;
      this.frameTime /= 2;
    } else if (this.frameTime < FRAME_TIMES[0] && canRise) {
      this.detail++;
      this.frameTime *= 2;
    }
  }

  // The read-out

  /** The place on the screen that is read out. */
  get probe() {
    const place = this.pointer?.place;
    return place && this.camera.unproject(...place) ? place : [this.camera.width / 2, this.camera.height / 2];
  }

  readOut() {
    const { parts, tracer, camera } = this;
    if (!this.limits || ![this.packed, ...Object.values(tracer.maps)].every((each) => this.maps.get(each))) return;
    const vector = camera.unproject(...this.probe);
    const cell = cellOf(tracer.nside, along(tracer.axes, vector));
    const valueIn = (packed) => this.maps.get(packed)[cell];
    const text = (packed) => (Number.isNaN(valueIn(packed)) ? "" : written(valueIn(packed), packed.exponent));

    const { mean, error, counts, map, observed } = tracer.maps;
    const phrases = {
      samples: this.layer === "samples" && `sample ${this.sampleNumber}: ${text(this.packed)}`,
      mean: mean && `δ = ${text(mean)}${error ? ` ± ${text(error)}` : ""}`,
      map: map && (text(map) || "no value"),
      counts: counts && text(counts) && `${text(counts)} ${valueIn(counts) === 1 ? "galaxy" : "galaxies"}`,
      observed: observed && valueIn(observed) === 0 && "not observed",
    };
    const first = phrases[this.layer === "error" ? "mean" : this.layer] || phrases.observed;
    setText(parts.value, first || "");
    setText(parts.others, Object.values(phrases).filter((each) => each && each !== first).map((each) => `· ${each}`).join(" "));

    const [lon, lat] = toDegrees(camera.frame, vector);
    const exponent = Math.min(Math.floor(Math.log10(1 / camera.scale / DEGREE)), -2);
    const pixel = ringNumber(tracer.nside, cell);
    const [lonText, latText] = [Number(lon.toFixed(-exponent)) % 360, lat].map((each) => written(each, exponent));
    setText(parts.position, `${this.symbols.join(", ")} = ${lonText}°, ${latText}°`);
    setText(parts.pixel, `· RING pixel ${pixel}`);
    Object.assign(parts.readout.dataset, { lon, lat, pixel });

    const level = (valueIn(this.packed) - this.limits[0]) / (this.limits[1] - this.limits[0]);
    parts.needle.hidden = Number.isNaN(level);
    parts.needle.style.left = `${100 * clamp(level, 0, 1)}%`;
    parts.sample.value = this.sampleNumber;
    setText(parts.quantity, QUANTITIES[this.layer] ?? `δ in sample ${this.sampleNumber}`);
    this.showTip();
  }

  /** Describe the marker that is being read out, if any. */
  showTip() {
    const { tip } = this.parts;
    const [x, y] = this.probe;
    const marker = (this.pointer || this.hasCrossHairs) && this.overlay.markerAt(x, y);
    const text = marker ? [marker.name, marker.kind, marker.details].filter(Boolean).join(" · ") : "";
    tip.hidden = !text;
    if (!text) return;
    setText(tip, text);
    tip.style.left = `${clamp(x - tip.offsetWidth / 2, 0, this.camera.width - tip.offsetWidth)}px`;
    tip.style.top = `${y > this.camera.height - 80 ? y - 18 - tip.offsetHeight : y + 18}px`;
  }
}

// What anywidget calls. The model is read once, so the viewer outlives its kernel.
export default {
  render({ model, el }) {
    const data = model.get("_data");
    const viewer = new Viewer(el, model.get("_scene"), new Uint8Array(data.buffer, data.byteOffset, data.byteLength));
    return () => viewer.close();
  },
};
