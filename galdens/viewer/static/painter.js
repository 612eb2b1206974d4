// Draws a map, dot by dot. It needs no graphics card, and shows exactly the pixels that the read-out names.
import { cellAt, quickQuarters } from "./healpix.js";
import { along, lift } from "./camera.js";

const BLANK = 0xff8c8c8c; // grey, as alpha, blue, green, red
const OUTLINE = 0xffffffff;
const PROBES = 20000; // dots from which the colour scale is set
const CLIPPED = 0.003; // the share of them beyond each of its ends

export class Painter {
  #canvas;
  #image;
  #cells; // the cell under each dot, or -1 beyond the rim
  #aimed = "";
  #edges = null; // the dots on the mask's outline

  constructor(canvas) {
    this.#canvas = canvas;
  }

  /** Find the cell under each dot, with `density` dots to a CSS pixel. Returns whether anything changed. */
  aim(camera, tracer, density) {
    const width = Math.max(Math.round(camera.width * density), 1);
    const height = Math.max(Math.round(camera.height * density), 1);
    const axes = camera.axes.map((axis) => along(tracer.axes, axis)); // in the map's own frame
    const aimed = [width, height, camera.scale, camera.isGlobe, tracer.nside, axes].join();
    if (aimed === this.#aimed) return false;
    this.#aimed = aimed;
    this.#edges = null;
    if (this.#image?.width !== width || this.#image?.height !== height) {
      Object.assign(this.#canvas, { width, height });
      this.#image = new ImageData(width, height);
      this.#cells = new Int32Array(width * height);
    }
    const steps = [camera.width / width / camera.scale, camera.height / height / camera.scale];
    findCells(this.#cells, width, height, ...steps, camera.isGlobe, axes, tracer.nside);
    return true;
  }

  /** The ends of a colour scale for the values in view, or null if there are none. */
  limits(values) {
    const stride = Math.floor(this.#cells.length / PROBES) | 1;
    const seen = [];
    for (let dot = 0; dot < this.#cells.length; dot += stride) {
      const cell = this.#cells[dot];
      if (cell >= 0 && !Number.isNaN(values[cell])) seen.push(values[cell]);
    }
    if (seen.length === 0) return null;
    const sorted = Float32Array.from(seen).sort();
    const beyond = Math.floor(CLIPPED * sorted.length);
    let [low, high] = [sorted[beyond], sorted.at(-1 - beyond)];
    if (low === high) [low, high] = [sorted[0], sorted.at(-1)]; // a sparse map
    return [low, low === high ? low + (Math.abs(low) || 1) : high];
  }

  /** Draw a weighted sum of up to three maps, as [values, weight] pairs, and the edge of `observed`. */
  paint(terms, [low, high], colours, observed) {
    const dots = new Uint32Array(this.#image.data.buffer);
    const nothing = [terms[0][0], 0];
    colourDots(dots, this.#cells, ...terms[0], ...(terms[1] ?? nothing), ...(terms[2] ?? nothing), low, high, colours);
    if (observed) {
      if (this.#edges?.observed !== observed) {
        this.#edges = { observed, dots: findEdges(this.#cells, this.#image.width, observed) };
      }
      for (const dot of this.#edges.dots) dots[dot] = OUTLINE;
    }
    this.#canvas.getContext("2d").putImageData(this.#image, 0, 0);
  }
}

// The three loops below run for every dot of every frame, so they make no objects.

function findCells(cells, width, height, stepX, stepY, isGlobe, axes, nside) {
  const [fx, fy, fz, lx, ly, lz, ux, uy, uz] = Float64Array.from(axes.flat());
  const local = new Float64Array(3);
  for (let row = 0, dot = 0; row < height; row++) {
    const up = (height / 2 - row - 0.5) * stepY;
    for (let column = 0; column < width; column++, dot++) {
      if (!lift(isGlobe, (width / 2 - column - 0.5) * stepX, up, local)) {
        cells[dot] = -1;
        continue;
      }
      const x = local[0] * fx + local[1] * lx + local[2] * ux;
      const y = local[0] * fy + local[1] * ly + local[2] * uy;
      const z = local[0] * fz + local[1] * lz + local[2] * uz;
      cells[dot] = cellAt(nside, quickQuarters(y, x), z);
    }
  }
}

function colourDots(dots, cells, a, weightA, b, weightB, c, weightC, low, high, colours) {
  const gain = colours.length / (high - low);
  const last = colours.length - 1;
  let previous = -1;
  let colour = 0;
  for (let dot = 0; dot < cells.length; dot++) {
    const cell = cells[dot];
    if (cell < 0) {
      colour = 0;
    } else if (cell !== previous) {
      const level = (a[cell] * weightA + b[cell] * weightB + c[cell] * weightC - low) * gain;
      colour = Number.isNaN(level) ? BLANK : colours[level < 0 ? 0 : level > last ? last : level | 0];
    }
    previous = cell;
    dots[dot] = colour;
  }
}

/** The dots that differ from the next one across or down in whether they were observed. */
function findEdges(cells, width, observed) {
  const edges = [];
  for (let dot = 0; dot < cells.length - width; dot++) {
    const cell = cells[dot];
    if (cell < 0) continue;
    const across = cells[dot + 1];
    const down = cells[dot + width];
    if (down >= 0 && observed[down] !== observed[cell]) edges.push(dot);
    else if (across >= 0 && observed[across] !== observed[cell] && (dot + 1) % width) edges.push(dot);
  }
  return edges;
}
