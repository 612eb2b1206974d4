// What is drawn over the map: the graticule, the markers and the cross-hairs.
import { DEGREE, clamp, fromDegrees, toDegrees } from "./camera.js";

const SPACINGS = [0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60]; // of the graticule, in degrees
const LINE_GAP = 80; // the fewest pixels between its lines
const SEGMENTS = 72; // in a line
const MARKER_RADIUS = 6;
const MOST_NAMES = 60; // in view at once: more would hide the map, and slow a drag
const TOOLS_WIDTH = 45; // of the buttons at the stage's right, which would hide a name
const TICK_FONT = "11px system-ui, sans-serif";
const NAME_FONT = "600 12px system-ui, sans-serif";

export class Overlay {
  #canvas;
  #context;
  #labels = []; // the boxes that text has taken in this frame
  #markers = []; // those on the screen, with their places

  constructor(canvas) {
    this.#canvas = canvas;
    this.#context = canvas.getContext("2d");
  }

  draw(camera, { graticule, markers, crossHairs }) {
    const context = this.#context;
    const [width, height] = [camera.width, camera.height].map((side) => Math.round(side * devicePixelRatio));
    if (this.#canvas.width !== width || this.#canvas.height !== height)
      Object.assign(this.#canvas, { width, height });
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, camera.width, camera.height);
    Object.assign(context, { textBaseline: "middle", lineJoin: "round" });
    this.#labels = [];

    const ticks = graticule ? this.#drawGraticule(camera) : [];
    this.#drawRim(camera);
    this.#drawMarkers(camera, markers);
    context.font = TICK_FONT;
    for (const [text, place] of ticks) {
      const endsOnSky =
        place && camera.unproject(place[0] + 4 + context.measureText(text).width, place[1] - 8);
      if (endsOnSky) this.#label(text, place[0] + 4, place[1] - 8, "#ffffffd0");
    }
    if (crossHairs) this.#drawCrossHairs(crossHairs);
  }

  /** The nearest marker that a pointer at (x, y) touches, if any. */
  markerAt(x, y) {
    let nearest = { distance: 2 * MARKER_RADIUS };
    for (const { marker, place } of this.#markers) {
      const distance = Math.hypot(place[0] - x, place[1] - y);
      if (distance < nearest.distance) nearest = { marker, distance };
    }
    return nearest.marker;
  }

  #drawRim(camera) {
    if (camera.zoom > 4) return; // it is far out of sight
    const [x, y] = camera.rim.map((half) => half * camera.scale);
    this.#context.beginPath();
    this.#context.ellipse(camera.width / 2, camera.height / 2, x, y, 0, 0, 2 * Math.PI);
    this.#stroke("#808080", 1.5);
  }

  /** Draw the lines that may be in view. Returns their labels, as [text, place]. */
  #drawGraticule(camera) {
    const [lon, lat] = toDegrees(camera.frame, camera.centre);
    const corner = Math.hypot(camera.width, camera.height) / 2 / camera.scale;
    const radius = corner < 1 ? Math.asin(corner) / DEGREE : 180;
    const [south, north] = [Math.max(lat - radius, -90), Math.min(lat + radius, 90)];
    const seesPole = Math.abs(lat) + radius >= 90;
    const reach = seesPole ? 180 : Math.asin(corner / Math.cos(lat * DEGREE)) / DEGREE;

    const spacing = (pixels) =>
      SPACINGS.find((step) => step * DEGREE * pixels >= LINE_GAP) ?? SPACINGS.at(-1);
    const latStep = Math.min(spacing(camera.scale), 30);
    const lonStep = spacing(camera.scale * Math.max(Math.cos(lat * DEGREE), Math.min(corner, 1) / 2));
    const multiples = (step, low, high) => {
      const first = Math.ceil(low / step);
      return Array.from(
        { length: Math.max(Math.ceil(high / step) - first, 0) },
        (_, k) => (first + k) * step,
      );
    };
    const place = (longitude, latitude) => camera.project(fromDegrees(camera.frame, longitude, latitude));
    const degrees = (value) => `${Number(value.toFixed(2))}°`.replace("-", "−");
    // The labels stand along the parallel and the meridian that pass nearest the centre.
    const labelLat = clamp(Math.round(lat / latStep) * latStep, latStep - 90, 90 - latStep);
    const labelLon = Math.round(lon / lonStep) * lonStep;

    const ticks = [];
    this.#context.beginPath();
    for (const meridian of multiples(lonStep, lon - reach, lon + reach)) {
      this.#trace(camera, (t) => place(meridian, south + t * (north - south)));
      ticks.push([degrees((meridian + 720) % 360), place(meridian, labelLat)]);
    }
    for (const parallel of multiples(latStep, south, north).filter((each) => each > -90)) {
      this.#trace(camera, (t) => place(lon + (2 * t - 1) * reach * (1 - 1e-6), parallel));
      const [tick, sign] = [place(labelLon, parallel), parallel > 0 ? "+" : ""];
      if (parallel !== 0) ticks.push([sign + degrees(parallel), tick && [tick[0], tick[1] + 17]]);
    }
    this.#stroke("#ffffff48", 1);
    return ticks;
  }

  /** Add the curve `placeAt(t)`, for t from 0 to 1, with a break wherever it leaves the sky's rim. */
  #trace(camera, placeAt) {
    const longest = 0.35 * camera.scale; // a step longer than this has crossed to the far rim
    let last = null;
    for (let k = 0; k <= SEGMENTS; k++) {
      const place = placeAt(k / SEGMENTS);
      if (place && last && Math.hypot(place[0] - last[0], place[1] - last[1]) < longest)
        this.#context.lineTo(...place);
      else if (place) this.#context.moveTo(...place);
      last = place;
    }
  }

  #drawMarkers(camera, markers) {
    const inView = (place) =>
      place && place[0] > 0 && place[0] < camera.width && place[1] > 0 && place[1] < camera.height;
    const placed = markers.map((marker) => ({ marker, place: camera.project(marker.vector) }));
    this.#markers = placed.filter(({ place }) => inView(place));
    const radius = this.#markers.length > 100 ? MARKER_RADIUS / 2 : MARKER_RADIUS; // a crowd would hide the map
    const colourOf = (marker) => (marker.kind === "void" ? "#7fd4ff" : "#3dffa0");
    for (const { marker, place } of this.#markers) {
      const [x, y] = place;
      this.#context.beginPath();
      if (marker.kind === "void") this.#context.rect(x - radius, y - radius, 2 * radius, 2 * radius);
      else this.#context.arc(x, y, radius, 0, 2 * Math.PI);
      if (radius === MARKER_RADIUS) this.#stroke("#000000", 4);
      this.#stroke(colourOf(marker), radius / 4);
    }
    const named = this.#markers.filter(({ marker }) => marker.name).slice(0, MOST_NAMES);
    for (const { place } of named)
      this.#labels.push({ x: place[0] - radius, right: place[0] + radius, y: place[1] });
    if (named.length > 0) this.#context.font = NAME_FONT;
    for (const { marker, place } of named) {
      const [x, y] = place;
      const width = this.#context.measureText(marker.name).width;
      const gap = radius + 4;
      const sides = [
        [x + gap, y],
        [x - gap - width, y],
        [x - width / 2, y + gap + 5],
        [x - width / 2, y - gap - 5],
      ];
      const inside = sides.filter(([left]) => left > 0 && left + width < camera.width - TOOLS_WIDTH);
      inside.some((side) => this.#label(marker.name, ...side, colourOf(marker)));
    }
  }

  /** Write a text, unless it would cover an earlier one. Returns whether it did. */
  #label(text, x, y, colour) {
    const right = x + this.#context.measureText(text).width;
    if (this.#labels.some((box) => x < box.right + 3 && box.x < right + 3 && Math.abs(box.y - y) < 13))
      return false;
    this.#labels.push({ x, right, y });
    Object.assign(this.#context, { strokeStyle: "#000000b0", lineWidth: 3, fillStyle: colour });
    this.#context.strokeText(text, x, y);
    this.#context.fillText(text, x, y);
    return true;
  }

  #drawCrossHairs([x, y]) {
    this.#context.beginPath();
    for (const [dx, dy] of [
      [1, 0],
      [-1, 0],
      [0, 1],
      [0, -1],
    ]) {
      this.#context.moveTo(x + 4 * dx, y + 4 * dy);
      this.#context.lineTo(x + 12 * dx, y + 12 * dy);
    }
    this.#stroke("#000000a0", 3.5);
    this.#stroke("#ffffff", 1.5);
  }

  #stroke(colour, width) {
    Object.assign(this.#context, { strokeStyle: colour, lineWidth: width });
    this.#context.stroke();
  }
}
