// Draws a map, dot by dot. It needs no graphics card, and shows exactly the pixels that the read-out names.
import { cellAt, flatten, quickQuarters } from "./healpix.js";
import { along, lift } from "./camera.js";

const BLANK = 0xff8c8c8c | 0; // grey, as alpha, blue, green, red
const OUTLINE = 0xffffffff | 0;
const SPAN = 12; // dots, over which a draft interpolates
const DRAFT_ERROR = 0.4; // dots, by which a draft may misplace the map
const PROBES = 6000; // dots from which the colour scale is set
const CLIPPED = 0.003; // the share of them beyond each of its ends

/** A colour map, from the hexadecimal RGBA of its 256 colours: as a table for the painter, and for CSS. */
export function readPalette(hex) {
  const bytes = Uint8Array.from(hex.match(/../g), (pair) => parseInt(pair, 16));
  const stops = hex.match(/.{8}/g).filter((_, k) => k % 15 === 0);
  return {
    table: new Int32Array(bytes.buffer),
    gradient: `linear-gradient(to right, #${stops.join(", #")})`,
  };
}

export class Painter {
  #canvas;
  #image;
  #cells; // the cell under each dot, or -1 beyond the rim
  #aimed = "";
  #edges = null; // the dots on the mask's outline

  constructor(canvas) {
    this.#canvas = canvas;
  }

  /**
   * Find the cell under each dot, with `density` dots to a CSS pixel. A draft is quicker, and is good to under
   * a dot. Returns whether anything changed.
   */
  aim(camera, tracer, density, isDraft) {
    const width = Math.max(Math.round(camera.width * density), 1);
    const height = Math.max(Math.round(camera.height * density), 1);
    const axes = camera.axes.map((axis) => along(tracer.axes, axis)); // in the map's own frame
    const aimed = [width, height, camera.scale, camera.isGlobe, tracer.nside, isDraft, axes].join();
    if (aimed === this.#aimed) return false;
    this.#aimed = aimed;
    this.#edges = null;
    if (this.#image?.width !== width || this.#image?.height !== height) {
      Object.assign(this.#canvas, { width, height });
      this.#image = new ImageData(width, height);
      this.#cells = new Int32Array(width * height);
    }
    const steps = [camera.width / width / camera.scale, camera.height / height / camera.scale];
    const view = Float64Array.from([...axes.flat(), ...steps]);
    findCells(this.#cells, width, height, view, camera.isGlobe, tracer.nside, isDraft);
    return true;
  }

  /** The ends of a colour scale for the values in view, or null if there are none. */
  limits(values) {
    const stride = Math.floor(this.#cells.length / PROBES) | 1;
    const seen = new Float32Array(Math.ceil(this.#cells.length / stride));
    let count = 0;
    for (let dot = 0; dot < this.#cells.length; dot += stride) {
      const cell = this.#cells[dot];
      if (cell >= 0 && !Number.isNaN(values[cell])) seen[count++] = values[cell];
    }
    if (count === 0) return null;
    const sorted = seen.subarray(0, count).sort();
    const beyond = Math.floor(CLIPPED * sorted.length);
    let [low, high] = [sorted[beyond], sorted.at(-1 - beyond)];
    if (low === high) [low, high] = [sorted[0], sorted.at(-1)]; // a sparse map
    return [low, low === high ? low + (Math.abs(low) || 1) : high];
  }

  /** Draw a weighted sum of up to three maps, as [values, weight] pairs, and the edge of `observed`. */
  paint(terms, [low, high], colours, observed) {
    const dots = new Int32Array(this.#image.data.buffer);
    const [a, b = a, c = a] = terms.map(([values]) => values);
    const weights = Float64Array.of(terms[0][1], terms[1]?.[1] ?? 0, terms[2]?.[1] ?? 0, -low);
    const gain = colours.length / (high - low);
    colourDots(
      dots,
      this.#cells,
      a,
      b,
      c,
      weights.map((weight) => weight * gain),
      colours,
    );
    if (observed) {
      if (this.#edges?.observed !== observed) {
        this.#edges = { observed, dots: findEdges(this.#cells, this.#image.width, observed) };
      }
      for (const dot of this.#edges.dots) dots[dot] = OUTLINE;
    }
    this.#canvas.getContext("2d").putImageData(this.#image, 0, 0);
  }
}

// The loops below run for every dot of every frame. So they make no objects, and take their fractional
// numbers in typed arrays, since passing one to a function may allocate it.

/**
 * Fill `cells`, a row at a time. `view` holds the camera's axes, and then the radians across and down a dot.
 *
 * Within a face, (u, v) changes smoothly from dot to dot. So a draft takes it at the ends and the middle of a
 * span of dots, and interpolates if those lie on a line. Otherwise each dot of the span gets its own.
 */
function findCells(cells, width, height, view, isGlobe, nside, isDraft) {
  const places = new Float64Array(2 * (width + SPAN)); // (u, v) along the row, or NaN beyond the rim
  const sight = { view, isGlobe, width, height, places, local: new Float64Array(3) };
  for (let row = 0; row < height; row++) {
    locate(sight, row, 0, width + SPAN, isDraft ? SPAN / 2 : 1);
    for (let first = 0; isDraft && first < width; first += SPAN) {
      if (!interpolate(sight, first)) locate(sight, row, first + 1, first + SPAN, 1);
    }
    nameCells(cells, row * width, width, places, nside);
  }
}

function locate({ view, isGlobe, width, height, places, local }, row, first, end, step) {
  const up = (height / 2 - row - 0.5) * view[10];
  for (let column = first; column < end; column += step) {
    if (!lift(isGlobe, (width / 2 - column - 0.5) * view[9], up, local)) {
      places[2 * column] = NaN;
      continue;
    }
    const x = local[0] * view[0] + local[1] * view[3] + local[2] * view[6];
    const y = local[0] * view[1] + local[1] * view[4] + local[2] * view[7];
    const z = local[0] * view[2] + local[1] * view[5] + local[2] * view[8];
    flatten(quickQuarters(y, x), z, places, 2 * column);
  }
}

/** Fill in a span from its ends, if its middle lies between them. Returns whether it did. */
function interpolate({ view, places }, first) {
  const at = 2 * first;
  const spanU = places[at + 2 * SPAN] - places[at];
  const spanV = places[at + 2 * SPAN + 1] - places[at + 1];
  const bendU = places[at] + spanU / 2 - places[at + SPAN];
  const bendV = places[at + 1] + spanV / 2 - places[at + SPAN + 1];
  if (!(Math.abs(bendU) + Math.abs(bendV) < DRAFT_ERROR * view[9])) return false;
  for (let k = 1; k < SPAN; k++) {
    places[at + 2 * k] = places[at] + spanU * k * (1 / SPAN);
    places[at + 2 * k + 1] = places[at + 1] + spanV * k * (1 / SPAN);
  }
  return true;
}

function nameCells(cells, start, width, places, nside) {
  for (let column = 0; column < width; column++) {
    const u = places[2 * column];
    cells[start + column] = u > 0 ? cellAt(nside, u, places[2 * column + 1]) : -1;
  }
}

/** A dot's place in `colours` is the sum of the maps a, b and c times their `weights`, plus weights[3]. */
function colourDots(dots, cells, a, b, c, weights, colours) {
  const last = colours.length - 1;
  const isBlend = b !== a;
  for (let dot = 0; dot < cells.length; dot++) {
    const cell = cells[dot];
    if (cell < 0) {
      dots[dot] = 0;
      continue;
    }
    let level = a[cell] * weights[0] + weights[3];
    if (isBlend) level += b[cell] * weights[1] + c[cell] * weights[2];
    if (level >= 0) dots[dot] = colours[level < last ? level | 0 : last];
    else dots[dot] = level < 0 ? colours[0] : BLANK;
  }
}

/** The dots that differ from the one before or above them in whether they were observed. */
function findEdges(cells, width, observed) {
  const edges = [];
  const above = new Int8Array(width); // 1 if observed, -1 if not, and 0 beyond the rim
  for (let start = 0; start < cells.length; start += width) {
    let before = 0;
    for (let column = 0; column < width; column++) {
      const cell = cells[start + column];
      const here = cell < 0 ? 0 : observed[cell] > 0 ? 1 : -1;
      if (here !== 0 && (here + before === 0 || here + above[column] === 0)) edges.push(start + column);
      before = above[column] = here;
    }
  }
  return edges;
}
