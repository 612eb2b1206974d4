// Where the viewer looks. The sky is seen from inside, so longitude rises to the left.
// Directions are unit vectors of the scene's common frame, and places on the screen are in CSS pixels.

export const DEGREE = Math.PI / 180;
const MARGIN = 0.96; // the share of the stage that the whole sky fills
// A move may roll the view by this many times its own angle, to keep north up. That suffices up to a
// latitude of 63°. Nearer a pole the view slides instead of spinning, and rights itself afterwards.
const MOST_ROLL = 2;

export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
export const cross = (a, b) => [
  a[1] * b[2] - a[2] * b[1],
  a[2] * b[0] - a[0] * b[2],
  a[0] * b[1] - a[1] * b[0],
];
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const angleBetween = (a, b) => Math.atan2(Math.hypot(...cross(a, b)), dot(a, b));

/** A vector's components along three axes, and the vector that has given components. */
export const along = (axes, vector) => axes.map((axis) => dot(axis, vector));
export const combine = ([a, b, c], [x, y, z]) => [0, 1, 2].map((k) => x * a[k] + y * b[k] + z * c[k]);

export function fromDegrees(axes, lon, lat) {
  const girth = Math.cos(lat * DEGREE);
  return combine(axes, [
    girth * Math.cos(lon * DEGREE),
    girth * Math.sin(lon * DEGREE),
    Math.sin(lat * DEGREE),
  ]);
}

export function toDegrees(axes, vector) {
  const [x, y, z] = along(axes, vector);
  return [(Math.atan2(y, x) / DEGREE + 360) % 360, Math.atan2(z, Math.hypot(x, y)) / DEGREE];
}

/** Rodrigues's rotation of a vector about a unit axis. */
function rotated(vector, axis, angle) {
  const cosine = Math.cos(angle);
  return combine(
    [vector, cross(axis, vector), axis],
    [cosine, Math.sin(angle), dot(axis, vector) * (1 - cosine)],
  );
}

/**
 * Put into `out` the direction (forward, left, up) that lies at (left, up) in the projection's plane, whose
 * unit is a radian at the centre. Returns false beyond the rim. The globe is orthographic, and the whole sky
 * is Hammer's projection, which keeps areas and does not distort its centre.
 */
export function lift(isGlobe, left, up, out) {
  if (isGlobe) {
    const depth = 1 - left * left - up * up;
    if (depth < 0) return false;
    out[0] = Math.sqrt(depth);
    out[1] = left;
    out[2] = up;
    return true;
  }
  const squared = 1 - (left * left) / 16 - (up * up) / 4;
  if (squared <= 0.5) return false;
  const root = Math.sqrt(squared);
  const cosine = 2 * squared - 1; // of half the longitude, times that of the latitude
  const sine = (root * left) / 2;
  const shrink = 1 / Math.sqrt(cosine * cosine + sine * sine);
  out[0] = (cosine * cosine - sine * sine) * shrink;
  out[1] = 2 * cosine * sine * shrink;
  out[2] = root * up;
  return true;
}

export class Camera {
  /** `frame` holds the axes of the coordinates shown. */
  constructor(frame) {
    this.frame = frame;
    this.axes = frame; // forward, left and up
    this.isGlobe = false;
    this.zoom = 1;
    this.mostZoom = 1;
    this.width = 1;
    this.height = 1;
  }

  get centre() {
    return this.axes[0];
  }

  /** The half-width and half-height of the whole sky, in the projection's plane. */
  get rim() {
    return this.isGlobe ? [1, 1] : [2 * Math.SQRT2, Math.SQRT2];
  }

  /** CSS pixels in a radian, at the centre. */
  get scale() {
    return (this.zoom * MARGIN * Math.min(this.width / this.rim[0], this.height / this.rim[1])) / 2;
  }

  /** The zoom at which the stage's shorter side spans this many radians. */
  zoomFor(side) {
    return (this.zoom * Math.min(this.width, this.height)) / side / this.scale;
  }

  /** The direction at a place on the screen, or null beyond the rim. */
  unproject(x, y) {
    const local = [0, 0, 0];
    const onSky = lift(
      this.isGlobe,
      (this.width / 2 - x) / this.scale,
      (this.height / 2 - y) / this.scale,
      local,
    );
    return onSky ? combine(this.axes, local) : null;
  }

  /** The place of a direction on the screen, or null behind the globe. */
  project(vector) {
    const forward = dot(this.axes[0], vector);
    let left = dot(this.axes[1], vector);
    let up = dot(this.axes[2], vector);
    if (this.isGlobe && forward < 0) return null;
    if (!this.isGlobe) {
      const girth = Math.sqrt(forward * forward + left * left);
      const half = Math.atan2(left, forward) / 2;
      const stretch = Math.sqrt(2 / (1 + girth * Math.cos(half)));
      left = 2 * stretch * girth * Math.sin(half);
      up *= stretch;
    }
    const scale = this.scale;
    return [this.width / 2 - left * scale, this.height / 2 - up * scale];
  }

  /** Slide the sky by so many pixels. */
  pan(dx, dy) {
    const angle = Math.hypot(dx, dy) / this.scale;
    if (angle === 0) return;
    const sideways = Math.sin(angle) / Math.hypot(dx, dy);
    this.#turn(this.centre, combine(this.axes, [Math.cos(angle), dx * sideways, dy * sideways]));
    this.level(MOST_ROLL * angle);
  }

  /** Zoom by a factor, and hold still the direction at (x, y). */
  zoomAt(factor, x, y) {
    const held = this.unproject(x, y);
    this.zoom = clamp(this.zoom * factor, 1, this.mostZoom);
    const hold = () => {
      const there = this.unproject(x, y);
      return held && there ? this.#turn(there, held) : 0;
    };
    // Levelling moves that direction a little, so the two take turns.
    for (let pass = 0; pass < 4; pass++) this.level(MOST_ROLL * hold());
    hold();
  }

  /** Go a share of the way to a direction, with north up at the end. */
  approach(target, share) {
    this.#turn(this.centre, target, share);
    this.level(share * Math.abs(this.#roll()));
  }

  /** Roll towards north up, by at most this angle. */
  level(limit = Math.PI) {
    const angle = clamp(this.#roll(), -limit, limit);
    this.axes = this.axes.map((axis) => rotated(axis, this.centre, angle));
  }

  #roll() {
    const [, left, up] = along(this.axes, this.frame[2]);
    return Math.hypot(left, up) < 1e-9 ? 0 : Math.atan2(-left, up);
  }

  /** Turn by a share of the least rotation that takes `from` to `to`. Returns its angle. */
  #turn(from, to, share = 1) {
    const normal = cross(from, to);
    const length = Math.hypot(...normal);
    const axis = length > 1e-12 ? normal.map((each) => each / length) : this.axes[2];
    const angle = share * angleBetween(from, to);
    this.axes = this.axes.map((each) => rotated(each, axis, angle));
    return angle;
  }
}
