// What the viewer says of the place under the pointer.
import { cellOf, ringNumber } from "./healpix.js";
import { DEGREE, along, clamp, toDegrees } from "./camera.js";
import { written } from "./maps.js";
import { setText } from "./panel.js";

const QUANTITIES = {
  mean: "overdensity δ",
  map: "value",
  counts: "galaxies in a pixel",
  error: "error of δ",
};

export function readOut(viewer) {
  const { parts, tracer, camera } = viewer;
  const areUnpacked = [viewer.packed, ...Object.values(tracer.maps)].every((each) => viewer.maps.get(each));
  if (!areUnpacked || !viewer.limits) return;
  const vector = camera.unproject(...viewer.probe);
  const cell = cellOf(tracer.nside, along(tracer.axes, vector));
  const valueIn = (packed) => viewer.maps.get(packed)[cell];
  const text = (packed) => (Number.isNaN(valueIn(packed)) ? "" : written(valueIn(packed), packed.exponent));

  const { mean, error, counts, map, observed } = tracer.maps;
  const phrases = {
    samples: viewer.layer === "samples" && `sample ${viewer.sampleNumber}: ${text(viewer.packed)}`,
    mean: mean && `δ = ${text(mean)}${error ? ` ± ${text(error)}` : ""}`,
    map: map && (text(map) || "no value"),
    counts: counts && text(counts) && `${text(counts)} ${valueIn(counts) === 1 ? "galaxy" : "galaxies"}`,
    observed: observed && valueIn(observed) === 0 && "not observed",
  };
  const first = phrases[viewer.layer === "error" ? "mean" : viewer.layer] || phrases.observed;
  setText(parts.value, first || "");
  const others = Object.values(phrases).filter((each) => each && each !== first);
  setText(parts.others, others.map((each) => `· ${each}`).join(" "));

  const [lon, lat] = toDegrees(camera.frame, vector);
  const exponent = Math.min(Math.floor(Math.log10(1 / camera.scale / DEGREE)), -2);
  const pixel = ringNumber(tracer.nside, cell);
  const [lonText, latText] = [Number(lon.toFixed(-exponent)) % 360, lat].map((each) =>
    written(each, exponent),
  );
  setText(parts.position, `${viewer.symbols.join(", ")} = ${lonText}°, ${latText}°`);
  const grid = tracer.nside === tracer.ownNside ? "" : ` at nside ${tracer.nside}`;
  setText(parts.pixel, `· RING pixel ${pixel}${grid}`);
  Object.assign(parts.readout.dataset, { lon, lat, pixel });

  const level = (valueIn(viewer.packed) - viewer.limits[0]) / (viewer.limits[1] - viewer.limits[0]);
  parts.needle.hidden = Number.isNaN(level);
  parts.needle.style.left = `${100 * clamp(level, 0, 1)}%`;
  parts.sample.value = viewer.sampleNumber;
  setText(parts.quantity, QUANTITIES[viewer.layer] ?? `δ in sample ${viewer.sampleNumber}`);
  showTip(viewer);
}

/** Describe the marker that is being read out, if any. */
function showTip(viewer) {
  const { tip } = viewer.parts;
  const [x, y] = viewer.probe;
  const marker = (viewer.pointer || viewer.hasCrossHairs) && viewer.overlay.markerAt(x, y);
  const text = marker ? [marker.name, marker.kind, marker.details].filter(Boolean).join(" · ") : "";
  tip.hidden = !text;
  if (!text) return;
  setText(tip, text);
  tip.style.left = `${clamp(x - tip.offsetWidth / 2, 0, viewer.camera.width - tip.offsetWidth)}px`;
  tip.style.top = `${y > viewer.camera.height - 80 ? y - 18 - tip.offsetHeight : y + 18}px`;
}
