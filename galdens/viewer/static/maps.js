// The maps that packing.py packed. Each is unpacked when it is first shown.

export class Maps {
  #bytes;
  #started = new Map();
  #ready = new Map();

  constructor(bytes) {
    this.#bytes = bytes;
  }

  /** A map's values, with NaN for a blank, or undefined until `load` has finished with it. */
  get(packed) {
    return this.#ready.get(packed);
  }

  /** Unpack a map onto the cells of `nside`, which may be finer than its own. */
  load(packed, nside) {
    if (!this.#started.has(packed)) this.#started.set(packed, this.#unpack(packed, nside));
    return this.#started.get(packed);
  }

  async #unpack(packed, nside) {
    const deflated = new Response(this.#bytes.slice(packed.start, packed.stop)).body;
    const inflated = new Response(deflated.pipeThrough(new DecompressionStream("deflate")));
    const planes = new Uint8Array(await inflated.arrayBuffer());
    const values = new Float32Array(12 * packed.nside ** 2);
    const step = 10 ** packed.exponent;
    for (let cell = 0; cell < values.length; cell++) {
      let code = 0;
      for (let at = cell, shift = 0; at < planes.length; at += values.length, shift += 8)
        code |= planes[at] << shift;
      values[cell] = code === 0 ? NaN : (code + packed.offset) * step;
    }
    this.#ready.set(packed, packed.nside === nside ? values : refined(values, packed.nside, nside));
  }
}

function refined(values, coarse, nside) {
  const fine = new Float32Array(12 * nside ** 2);
  const factor = nside / coarse;
  for (let row = 0; row < 12 * nside; row++) {
    const source = Math.floor(row / factor) * coarse;
    for (let x = 0; x < nside; x++) fine[row * nside + x] = values[source + Math.floor(x / factor)];
  }
  return fine;
}

/** A value, down to the power of ten to which it was rounded. */
export function written(value, exponent) {
  let text = value.toFixed(Math.min(Math.max(-exponent, 0), 100));
  if (value !== 0 && (exponent < -6 || exponent > 0)) {
    const steps = Math.abs(Math.round(value / 10 ** exponent));
    text = value.toExponential(String(steps).length - 1);
  }
  return text.replace(/^-(?=[0.]*$)/, "").replace(/^-/, "−");
}
