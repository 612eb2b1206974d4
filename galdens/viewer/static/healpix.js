// HEALPix, from the projection of Górski et al. (2005), section 4.4.
// A "cell" is a pixel's place in an array (12, y, x) of the faces, which is how the maps arrive.

const NEARLY_0 = 1e-12; // keeps a pole, and the meridian between two polar faces, inside a face

/**
 * Put into out[at] and out[at + 1] the place (u, v) of a longitude of `quarters` right angles, from 0 to 4,
 * and z = sin(latitude). In the projection the faces are unit diamonds, and u and v run along their sides.
 */
export function flatten(quarters, z, out, at) {
  let across = quarters;
  let up = 0.75 * z;
  if (z > 2 / 3 || z < -2 / 3) {
    const girth = Math.sqrt(3 * Math.max(1 - Math.abs(z), NEARLY_0));
    const middle = (quarters | 0) + 0.5;
    across = middle + (quarters - middle) * girth * (1 - 1e-8);
    up = z > 0 ? 1 - girth / 2 : girth / 2 - 1;
  }
  out[at] = across + up + 4.5; // a whole turn is added, so that both are positive
  out[at + 1] = across - up + 4.5;
}

/** The cell at (u, v). */
export function cellAt(nside, u, v) {
  const i = u | 0;
  const j = v | 0;
  const face = 4 * (j - i + 1) + ((i < j ? i : j) & 3);
  const x = ((u - i) * nside) | 0;
  const y = nside - 1 - (((v - j) * nside) | 0);
  return (face * nside + y) * nside + x;
}

/** The cell of a unit vector. */
export function cellOf(nside, [x, y, z]) {
  const place = new Float64Array(2);
  // A round position may lie on a pixel's edge, where the noise of a rotation must not choose the side.
  const tidy = (value) => Number(value.toFixed(12));
  flatten(tidy(Math.atan2(y, x) / (Math.PI / 2) + 4) % 4, tidy(z), place, 0);
  return cellAt(nside, ...place);
}

/** A cell's pixel number in RING order. */
export function ringNumber(nside, cell) {
  const x = cell % nside;
  const y = Math.floor(cell / nside) % nside;
  const face = Math.floor(cell / nside ** 2);
  const row = face >> 2; // north, equator or south
  const ring = (row + 2) * nside - x - y - 1; // counted from 1, at the north pole
  const quarter = Math.min(ring, nside, 4 * nside - ring); // of the ring's length
  const eighths = 2 * (face & 3) + (row === 1 ? 0 : 1); // the longitude of the face's centre
  const along = (Math.floor((eighths * quarter + x - y) / 2) + 4 * quarter) % (4 * quarter);
  if (ring < nside) return 2 * ring * (ring - 1) + along;
  if (ring > 3 * nside) return 12 * nside ** 2 - 2 * quarter * (quarter + 1) + along;
  return 2 * nside * (nside - 1) + (ring - nside) * 4 * nside + along;
}

/**
 * atan2(y, x) in right angles, from 0 to 4. It is faster than Math.atan2, and good to 2e-8
 * radians: Abramowitz & Stegun (1964), formula 4.4.49.
 */
export function quickQuarters(y, x) {
  const ax = Math.abs(x);
  const ay = Math.abs(y);
  const t = ax > ay ? ay / ax : ax / (ay + 1e-300);
  const s = t * t;
  const tail = 0.1065626393 + s * (-0.07528964 + s * (0.0429096138 + s * (-0.0161657367 + s * 0.0028662257)));
  let angle =
    (2 / Math.PI) * t * (1 + s * (-0.3333314528 + s * (0.1999355085 + s * (-0.1420889944 + s * tail))));
  if (ay >= ax) angle = 1 - angle;
  if (x < 0) angle = 2 - angle;
  return y < 0 ? 4 - angle : angle;
}
