// A canvas that is sharp at any size, with axes and a colour scale.

import { element, short } from "./dom.js";

const style = getComputedStyle(document.documentElement);
export const ink = Object.fromEntries(
  ["panel", "raised", "rule", "text", "dim", "data", "stimulus", "alarm"].map((name) => [
    name,
    style.getPropertyValue(`--${name}`),
  ]),
);

// Stops along viridis (Smith and van der Walt, 2015): lightness alone carries the order.
const STOPS = [
  [68, 1, 84],
  [71, 45, 123],
  [59, 82, 139],
  [44, 114, 142],
  [33, 145, 140],
  [40, 174, 128],
  [94, 201, 98],
  [173, 220, 48],
  [253, 231, 37],
];

export function colour(fraction) {
  const position = Math.min(Math.max(fraction, 0), 1) * (STOPS.length - 1);
  const index = Math.min(Math.floor(position), STOPS.length - 2);
  const [from, to] = [STOPS[index], STOPS[index + 1]];
  return `rgb(${from.map((value, part) => Math.round(value + (to[part] - value) * (position - index)))})`;
}

// The least and the greatest of the finite values, never equal.
export function rangeOf(values) {
  const finite = [...values].filter(Number.isFinite);
  const [low, high] = finite.length ? [Math.min(...finite), Math.max(...finite)] : [0, 1];
  return [low, high > low ? high : low + (Math.abs(low) || 1)];
}

// From zero to a round value, for a scale that should hold still as data arrive.
export function roundRangeOf(values) {
  const [, high] = rangeOf([0, ...values]);
  const step = roundStep(high / 8);
  return [0, Math.ceil(high / step) * step];
}

function roundStep(atLeast) {
  const unit = 10 ** Math.floor(Math.log10(atLeast));
  return unit * ([1, 2, 5].find((factor) => factor * unit >= atLeast) ?? 10);
}

// Round values within a range, about `count` of them at most.
function ticksIn([low, high], count) {
  const step = roundStep((high - low) / Math.min(Math.max(count, 2), 7));
  const first = Math.ceil(low / step - 1e-6);
  return Array.from(
    { length: Math.floor(high / step + 1e-6) - first + 1 },
    (_, index) => (first + index) * step,
  );
}

export class Figure {
  constructor(parent) {
    this.canvas = element("canvas");
    this.pen = this.canvas.getContext("2d");
    parent.append(element("div", { className: "figure" }, this.canvas));
  }

  // Clears it. `width` and `height` are then in CSS pixels.
  begin() {
    const { canvas, pen } = this;
    [this.width, this.height] = [canvas.parentNode.clientWidth, canvas.parentNode.clientHeight];
    Object.assign(canvas.style, { width: `${this.width}px`, height: `${this.height}px` });
    canvas.width = Math.round(this.width * devicePixelRatio);
    canvas.height = Math.round(this.height * devicePixelRatio);
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.textBaseline = "middle";
    return pen;
  }

  text(text, x, y, { align = "center", fill = ink.dim, size = 11, turned = false, fit } = {}) {
    const { pen } = this;
    pen.save();
    Object.assign(pen, { textAlign: align, fillStyle: fill, font: `${size}px Arial, sans-serif` });
    pen.translate(x, y);
    if (turned) pen.rotate(-Math.PI / 2);
    pen.fillText(text, 0, 0, fit);
    pen.restore();
  }

  box(fill, x, y, width, height) {
    this.pen.fillStyle = fill;
    this.pen.fillRect(x, y, width, height);
  }

  // Draws both axes, each {range, label}, and returns the functions from values to pixels.
  axes(across, up) {
    const [left, right, top, bottom] = [44, this.width - 10, 6, this.height - 30];
    const scale =
      ({ range: [low, high] }, start, stop) =>
      (value) =>
        start + ((value - low) / (high - low)) * (stop - start);
    const [x, y] = [scale(across, left, right), scale(up, bottom, top)];
    for (const tick of ticksIn(across.range, (right - left) / 42)) {
      this.box(ink.rule, x(tick), bottom, 1, 4);
      this.text(short(tick), x(tick), bottom + 11);
    }
    for (const tick of ticksIn(up.range, (bottom - top) / 22)) {
      this.box(ink.raised, left, y(tick), right - left, 1);
      this.text(short(tick), left - 4, y(tick), { align: "right" });
    }
    this.box(ink.rule, left, bottom, right - left, 1);
    this.text(across.label, (left + right) / 2, this.height - 6);
    this.text(up.label, 6, (top + bottom) / 2, { turned: true });
    return { x, y, top, bottom };
  }

  // Along the bottom edge, `COLOUR_BAR_HEIGHT` high.
  colourBar([low, high], label) {
    const width = Math.min(this.width - 8, 220);
    const [left, top] = [(this.width - width) / 2, this.height - 21];
    for (let step = 0; step < width; step++) this.box(colour(step / width), left + step, top, 2, 7);
    const decimals = Math.min(Math.max(Math.ceil(1.5 - Math.log10(high - low)), 0), 6);
    const rounded = (value) => short(Number(value.toFixed(decimals)), 6);
    this.text(rounded(low), left, top + 15, { align: "left" });
    this.text(rounded(high), left + width, top + 15, { align: "right" });
    this.text(label, this.width / 2, top + 15, { fill: ink.text, fit: width - 80 });
  }
}

export const COLOUR_BAR_HEIGHT = 26;
