// Turns the mouse, fingers and the wheel into moves of the view.

const TAP_SLACK = 5; // pixels that a pointer may stray, and still have tapped
const FLICK_TIME = 60; // milliseconds: a drag that ends this soon after its last move glides on
const FLICK_SPEED = 0.5; // pixels a millisecond, at least
const WHEEL_GAIN = 0.002; // in the log of the zoom, for each pixel scrolled
const PINCH_GAIN = 0.01; // the same for a trackpad's pinch, which arrives as a wheel with Ctrl
const LINE_HEIGHT = 33; // pixels, for a wheel that counts in lines

/**
 * Listen on the stage. `on` has the functions point(place or null), grab(), pan(dx, dy), zoom(factor, place),
 * flick(velocity), tap(place), doubleTap(place) and wheelIgnored(). Unless `ownsWheel`, the wheel scrolls
 * the page until the stage has been clicked.
 */
export function listen(stage, on, ownsWheel) {
  const pointers = new Map(); // the place of each one that is down
  let travelled = 0;
  let velocity = [0, 0];
  let lastMove = 0;

  function placeOf(event) {
    const box = stage.getBoundingClientRect();
    const shrink = stage.clientWidth / box.width; // a slide show may have scaled the page
    return [(event.clientX - box.left) * shrink, (event.clientY - box.top) * shrink];
  }

  /** The middle of the pointers that are down, and the distance between the first two. */
  function grip() {
    const [a, b = a] = pointers.values();
    return { middle: [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2], span: Math.hypot(a[0] - b[0], a[1] - b[1]) };
  }

  stage.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    stage.setPointerCapture(event.pointerId);
    stage.focus({ preventScroll: true, focusVisible: false });
    pointers.set(event.pointerId, placeOf(event));
    travelled = pointers.size > 1 ? Infinity : 0;
    velocity = [0, 0];
    on.grab();
  });

  stage.addEventListener("pointermove", (event) => {
    const place = placeOf(event);
    if (event.pointerType !== "touch") on.point(place);
    if (!pointers.has(event.pointerId)) return;
    const before = grip();
    pointers.set(event.pointerId, place);
    const after = grip();
    const shift = [after.middle[0] - before.middle[0], after.middle[1] - before.middle[1]];
    const elapsed = Math.max(event.timeStamp - lastMove, 8);
    velocity = shift.map((each, k) => (velocity[k] + each / elapsed) / 2);
    lastMove = event.timeStamp;
    travelled += Math.hypot(...shift);
    on.pan(...shift);
    if (before.span > 0 && after.span > 0) on.zoom(after.span / before.span, after.middle);
  });

  stage.addEventListener("pointerup", (event) => {
    if (!pointers.delete(event.pointerId) || pointers.size > 0) return;
    const isFlick = event.timeStamp - lastMove < FLICK_TIME && Math.hypot(...velocity) > FLICK_SPEED;
    if (travelled < TAP_SLACK) on.tap(placeOf(event));
    else if (isFlick && travelled < Infinity) on.flick(velocity);
  });
  stage.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  stage.addEventListener("pointerleave", (event) => event.pointerType !== "touch" && on.point(null));
  stage.addEventListener("dblclick", (event) => on.doubleTap(placeOf(event)));

  function wheel(event) {
    if (!ownsWheel && !event.ctrlKey && !stage.parentElement.matches(":focus-within"))
      return on.wheelIgnored();
    event.preventDefault();
    event.stopPropagation();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : LINE_HEIGHT);
    const isPinch = event.ctrlKey && Math.abs(pixels) < LINE_HEIGHT;
    on.zoom(Math.exp(-pixels * (isPinch ? PINCH_GAIN : WHEEL_GAIN)), placeOf(event));
  }
  stage.addEventListener("wheel", wheel, { passive: false });
}
