// The viewer's elements. A user's text enters them only through textContent, so it stays text.

const ICONS = {
  play: "M5 3l8 5-8 5z",
  pause: "M5 3v10M11 3v10",
  zoomIn: "M3 8h10M8 3v10",
  zoomOut: "M3 8h10",
  home: "M2 8l6-5.5L14 8M4 7v6h8V7",
  expand: "M2.5 6V2.5H6M10 2.5h3.5V6M13.5 10v3.5H10M6 13.5H2.5V10",
  lock: "M4 7.5h8v6H4zM5.5 7.5V5a2.5 2.5 0 015 0v2.5",
};
const icon = (name) =>
  `<svg viewBox="0 0 16 16" aria-hidden="true" class="gd-${name}"><path d="${ICONS[name]}"/></svg>`;
const button = (part, label, content) =>
  `<button type="button" data-part="${part}" title="${label}" aria-label="${label}">${content}</button>`;
const toggle = (part, text, hint) =>
  `<button type="button" data-part="${part}" title="${hint}">${text}</button>`;

const TEMPLATE = `
<div class="gd-row">
  <div class="gd-heading">
    <strong data-part="title"></strong>
    <select data-part="tracer" aria-label="Tracer" title="Tracer ([ and ])"></select>
    <input data-part="depth" type="range" min="0" value="0" aria-label="Step through the tracers">
    <span data-part="about" class="gd-faint"></span>
  </div>
  <input data-part="search" type="text" aria-label="Go to a place" autocomplete="off" spellcheck="false">
  <datalist data-part="names"></datalist>
</div>
<div class="gd-row">
  <div class="gd-group" role="group" aria-label="Map">
    ${toggle("counts", "Counts", "The galaxies in each pixel (C)")}
    ${toggle("map", "Map", "The map (M)")}
    ${toggle("mean", "Mean", "The best estimate of δ (M)")}
    ${toggle("error", "Error", "The error of δ (E)")}
    ${toggle("samples", "Samples", "Skies that the data allow (S)")}
  </div>
  <div class="gd-film" data-part="film">
    ${button("play", "Play the samples (Space)", icon("play") + icon("pause"))}
    <input data-part="sample" type="range" min="0" value="0" aria-label="Sample">
  </div>
  <div class="gd-options">
    <div class="gd-group" role="group" aria-label="Show">
      ${toggle("globe", "Globe", "A globe, or the whole sky (P)")}
      ${toggle("graticule", "Grid", "The graticule (G)")}
      ${toggle("outline", "Mask", "The outline of the mask (O)")}
      ${toggle("markers", "Markers", "The markers (K)")}
    </div>
    <select data-part="frame" aria-label="Coordinates" title="Coordinates"></select>
  </div>
</div>
<div class="gd-window">
  <div class="gd-stage" data-part="stage" tabindex="0" role="application"
       aria-label="The sky. Arrow keys turn it, plus and minus zoom, and the question mark lists the other keys.">
    <canvas data-part="picture"></canvas>
    <canvas data-part="overlay"></canvas>
  </div>
  <div class="gd-tools">
    ${button("zoomIn", "Zoom in (+)", icon("zoomIn"))}
    ${button("zoomOut", "Zoom out (−)", icon("zoomOut"))}
    ${button("home", "Show the whole sky (0)", icon("home"))}
    ${button("expand", "Full screen (F)", icon("expand"))}
    ${button("help", "Help (?)", "?")}
  </div>
  <span class="gd-mock" data-part="mock" title="These galaxies are simulated">MOCK</span>
  <span class="gd-toast" data-part="toast" role="status" hidden></span>
  <span class="gd-tip" data-part="tip" hidden></span>
  <dl class="gd-keys" data-part="keys" hidden>
    <dt>Drag, or ← ↑ ↓ →</dt><dd>turn the sky</dd>
    <dt>Scroll, pinch, or + −</dt><dd>zoom; 0 shows it all</dd>
    <dt>Double-click</dt><dd>fly to a place; / types one</dd>
    <dt>C M E S</dt><dd>counts, mean, error, samples</dd>
    <dt>Space</dt><dd>play the samples; , and . step</dd>
    <dt>[ ]</dt><dd>previous and next tracer</dd>
    <dt>P G O K</dt><dd>globe, grid, mask, markers</dd>
    <dt>L F</dt><dd>lock the colours; full screen</dd>
  </dl>
</div>
<div class="gd-row gd-footer">
  <div class="gd-readout" data-part="readout">
    <div><strong data-part="value"></strong> <span data-part="others"></span></div>
    <div class="gd-faint"><span data-part="position"></span> <span data-part="pixel"></span></div>
  </div>
  <div class="gd-scale">
    <div class="gd-legend">
      <div data-part="quantity" class="gd-faint"></div>
      <div data-part="bar" class="gd-bar"><i data-part="needle"></i></div>
      <div data-part="ticks" class="gd-ticks"></div>
    </div>
    ${button("lock", "Lock the colour scale (L)", icon("lock"))}
  </div>
</div>
<div class="gd-faint" data-part="note"></div>`;

/** Build the viewer's elements in `parent`. Returns them by their `data-part`, with the whole as `root`. */
export function buildPanel(parent) {
  const root = document.createElement("div");
  root.className = "galdens-viewer";
  root.dataset.lmSuppressShortcuts = "true"; // or JupyterLab would take the keys as its own commands
  root.innerHTML = TEMPLATE;
  parent.append(root);
  const parts = { root };
  for (const element of root.querySelectorAll("[data-part]")) parts[element.dataset.part] = element;
  parts.names.id = `galdens-names-${Math.random().toString(36).slice(2)}`;
  parts.search.setAttribute("list", parts.names.id);
  return parts;
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Label the colour bar at round values between its ends. */
export function drawTicks(element, [low, high]) {
  const rough = (high - low) / 6;
  const exponent = Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((each) => each * 10 ** exponent >= rough) * 10 ** exponent;
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high && ticks.length < 7; k++) {
    const value = Number((k * step).toPrecision(10));
    const isExtreme = value !== 0 && (Math.abs(value) >= 1e6 || Math.abs(value) < 1e-3);
    const tick = document.createElement("span");
    tick.textContent = (isExtreme ? value.toExponential() : String(value)).replace(/^-/, "−");
    tick.style.left = `${(100 * (value - low)) / (high - low)}%`;
    ticks.push(tick);
  }
  const areLong = ticks.some((tick) => tick.textContent.length > 5);
  element.replaceChildren(...ticks.filter((_, k) => !areLong || k % 2 === 0));
  Object.assign(element.dataset, { low, high });
}
