// The viewer: its state, what changes it, and the loop that draws it.
import { Camera, clamp, fromDegrees } from "./camera.js";
import { Maps } from "./maps.js";
import { Painter, readPalette } from "./painter.js";
import { Overlay } from "./overlay.js";
import { buildPanel, drawTicks } from "./panel.js";
import { readOut } from "./readout.js";
import { LAYERS, connectControls, connectStage, fillControls, showState } from "./controls.js";

const SYMBOLS = { galactic: ["l", "b"], equatorial: ["RA", "Dec"], ecliptic: ["λ", "β"] };

// Times are in milliseconds.
const SAMPLE_TIME = 700; // for the film to go from one sample to the next
const FLIGHT_TIME = 550;
const GLIDE_TIME = 220; // in which a flick slows by a factor e
const COLOUR_TIME = 90; // in which the colour scale covers most of the way to its new ends
const REST_TIME = 140; // after the last move, until the map is drawn in full detail
const TOAST_TIME = 2200;
// While the view moves or the film plays, its dots are made coarser or finer to keep the script's time in this range.
const FRAME_TIMES = [5, 12];
const DENSITIES = [0.35, 0.5, 0.7, 1, 1.4, 2]; // dots to a CSS pixel. Each step doubles their number

const FEWEST_PIXELS = 4; // of the map, across the stage at the highest zoom
const PIXELS_ON_ARRIVAL = 30; // the same, after a flight to a place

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
    this.palettes = { usual: readPalette(scene.colours.magma), error: readPalette(scene.colours.viridis) };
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
    this.hasFreshMove = false; // one that no frame has shown, however long ago it was
    this.lastFrame = null; // its time, if another follows at once
    this.request = null; // for the next frame
    this.hasOpened = false; // whether the stage has had a size
    this.hasCrossHairs = false;
    this.scaled = null; // the packed map to which the colour scale was fitted
    this.goal = null; // the ends towards which that scale is easing
    this.frameTime = FRAME_TIMES[0]; // a running mean

    fillControls(this);
    connectControls(this);
    connectStage(this, fillsPage && window.top === window);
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
    if (from.nside !== maps.mean.nside)
      return [
        [from, 1 - share],
        [to, share],
      ];
    // A plain cross-fade would lose half of the variance midway. A turn about the mean keeps it.
    const [cosine, sine] = [Math.cos((share * Math.PI) / 2), Math.sin((share * Math.PI) / 2)];
    return [
      [from, cosine],
      [to, sine],
      [maps.mean, 1 - cosine - sine],
    ];
  }

  /** The radians across a pixel of the map. */
  get pixelSide() {
    return Math.sqrt(Math.PI / 3) / this.tracer.nside;
  }

  get palette() {
    return this.layer === "error" ? this.palettes.error : this.palettes.usual;
  }

  get symbols() {
    return SYMBOLS[this.frameName] ?? ["lon", "lat"];
  }

  /** The place on the screen that is read out. */
  get probe() {
    const place = this.pointer?.place;
    return place && this.camera.unproject(...place) ? place : [this.camera.width / 2, this.camera.height / 2];
  }

  get isMoving() {
    return this.hasFreshMove || performance.now() - this.lastMove < REST_TIME;
  }

  // What changes it

  /** Bring the controls, and then the picture, up to date with the state. */
  update() {
    showState(this);
    this.camera.mostZoom = Math.max(this.camera.zoomFor(FEWEST_PIXELS * this.pixelSide), 4);
    this.redraw();
  }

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
    this.hasFreshMove = true;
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
    const numbers = wanted
      .replaceAll("−", "-")
      .split(/[\s,;°]+/)
      .filter(Boolean)
      .map(Number);
    const isPosition = numbers.length === 2 && numbers.every(Number.isFinite) && Math.abs(numbers[1]) <= 90;
    const marker =
      named((name) => name === wanted) ?? (isPosition ? null : named((name) => name.includes(wanted)));
    if (!marker && !isPosition)
      return this.toast("Give a marker's name, or a longitude and a latitude in degrees.");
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
    if (this.isPlaying)
      this.film = (this.film + Math.min(elapsed / SAMPLE_TIME, 1)) % this.tracer.samples.length;
    if (!this.loadMaps()) return;

    const { isMoving } = this;
    this.hasFreshMove = false;
    const density = isMoving || this.isPlaying ? DENSITIES[this.detail] : DENSITIES.at(-1);
    const hasMoved = this.painter.aim(
      this.camera,
      this.tracer,
      Math.min(density, devicePixelRatio),
      isMoving,
    );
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
    readOut(this);

    // A frame in which only the density changed says nothing of the next.
    if (isMoving ? hasMoved : this.isPlaying && !hasMoved) this.adaptDetail(performance.now() - started);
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
      (error) =>
        Object.assign(this.parts.note, { hidden: false, textContent: `The maps cannot be read: ${error}` }),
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
    this.frameTime = (2 * this.frameTime + milliseconds) / 3; // one slow frame is no trend
    const canRise = DENSITIES[this.detail] < Math.min(devicePixelRatio, DENSITIES.at(-1));
    if (this.frameTime > FRAME_TIMES[1] && this.detail > 0) {
      this.detail--;
      this.frameTime /= 2;
    } else if (this.frameTime < FRAME_TIMES[0] && canRise) {
      this.detail++;
      this.frameTime *= 2;
    }
  }
}

// What anywidget calls. The model is read once, so the viewer outlives its kernel.
export default {
  render({ model, el }) {
    const data = model.get("_data");
    const viewer = new Viewer(
      el,
      model.get("_scene"),
      new Uint8Array(data.buffer, data.byteOffset, data.byteLength),
    );
    return () => viewer.close();
  },
};
