// One value for each electrode, drawn where the electrode is.

import { short } from "./dom.js";
import { colour, COLOUR_BAR_HEIGHT, Figure, ink, rangeOf } from "./figure.js";
import { Geometry } from "./geometry.js";

const CAPTION_HEIGHT = 16;
const REACH = 12;

let geometry;

export class ArrayMap extends Figure {
  #rig;
  #cells = [];
  #values = null;

  constructor(parent, rig, onPick) {
    super(parent);
    this.#rig = rig;
    geometry ??= new Geometry(rig);
    this.canvas.style.cursor = "pointer";
    this.canvas.onclick = (event) => {
      const index = this.#channelAt(event);
      if (index >= 0) onPick(index);
    };
    this.canvas.onmousemove = (event) => {
      const index = this.#channelAt(event);
      this.canvas.title =
        index < 0 ? "" : `${rig.channels[index]}: ${short(this.#values?.[index])}`;
    };
  }

  // Without `values`, the electrodes are grey and `label` says why. The others are channel indices.
  draw({ values, label, range = rangeOf(values ?? []), ...marks }) {
    const { site = null, picked = null, barred = [], flagged = [] } = marks;
    this.begin();
    const fitted = geometry.fit(
      this.width,
      Math.max(this.height - COLOUR_BAR_HEIGHT - CAPTION_HEIGHT, 1),
    );
    [this.#cells, this.#values] = [fitted.cells, values];
    const [low, high] = range;
    this.#cells.forEach((cell, index) =>
      this.#drawCell(index, ((values?.[index] ?? NaN) - low) / (high - low)),
    );
    if (geometry.narrowAxis === 0) this.#nameAlongProbe(fitted.margin[0]);
    for (const index of flagged) this.#ring(this.#cells[index], ink.alarm);
    for (const index of barred) this.#cross(this.#cells[index]);
    if (site !== null) this.#ring(this.#cells[site], ink.stimulus);
    if (picked !== null && picked !== site) this.#ring(this.#cells[picked], "#fff");
    this.#caption();
    if (values) this.colourBar(range, label);
    else this.text(label, this.width / 2, this.height - 10, { fill: ink.text });
  }

  #drawCell(index, fraction) {
    const { x, y, width, height } = this.#cells[index];
    // Without a layout the cells stand apart, so that nobody takes them for neighbours.
    const gap = (side) => (geometry.hasLayout ? (side > 5 ? 1 : -0.3) : 0.16 * side);
    const [gapX, gapY] = [gap(width), gap(height)];
    const fill = Number.isFinite(fraction) ? colour(fraction) : ink.raised;
    this.box(fill, x + (gapX - 1) / 2, y + (gapY - 1) / 2, width - gapX, height - gapY);
    const name = this.#rig.channels[index];
    if (geometry.narrowAxis !== 0 && height >= 13 && width - gapX >= 5 * name.length + 3) {
      const lettering = { fill: fraction > 0.55 ? "#000" : "#e6eaee", size: width > 26 ? 11 : 9 };
      this.text(name, x + (width - 1) / 2, y + height / 2, lettering);
    }
  }

  // As many names as fit, from the top down.
  #nameAlongProbe(left) {
    let freeY = 4;
    for (const [index, { y, height }] of [...this.#cells.entries()].sort(
      (a, b) => a[1].y - b[1].y,
    )) {
      if (y + height / 2 < freeY) continue;
      this.text(this.#rig.channels[index], left - 6, y + height / 2, {
        align: "right",
        fit: left - 6,
      });
      freeY = y + height / 2 + 16;
    }
  }

  #caption() {
    const y = this.height - COLOUR_BAR_HEIGHT - CAPTION_HEIGHT / 2 + 2;
    const [width, height] = geometry.span.map((um) => short(um / 1000));
    const length = geometry.narrowAxis === 0 ? height : width;
    let caption = `${width} × ${height} mm`;
    if (geometry.narrowAxis !== null) caption = `${length} mm long, width not to scale`;
    if (!geometry.hasLayout) caption = "no layout: in channel order";
    this.text(caption, this.width / 2, y);
  }

  #ring({ x, y, width, height }, stroke) {
    const [across, down] = [Math.max(width, 8), Math.max(height, 6)];
    const edges = [x + (width - across - 1) / 2, y + (height - down - 1) / 2, across, down];
    this.#outline(stroke, (pen) => pen.rect(...edges));
  }

  #cross({ x, y, width, height }) {
    const [middleX, middleY] = [x + width / 2, y + height / 2];
    const arm = Math.max(Math.min(width, height) / 2 - 2, 4);
    this.#outline(ink.alarm, (pen) => {
      for (const slope of [arm, -arm]) {
        pen.moveTo(middleX - arm, middleY - slope);
        pen.lineTo(middleX + arm, middleY + slope);
      }
    });
  }

  // Edged in black, to show on any colour of the scale.
  #outline(stroke, trace) {
    const { pen } = this;
    pen.beginPath();
    trace(pen);
    for (const [strokeStyle, lineWidth] of [
      ["#000", 4],
      [stroke, 2],
    ]) {
      Object.assign(pen, { strokeStyle, lineWidth }).stroke();
    }
  }

  #channelAt({ offsetX, offsetY }) {
    const distances = this.#cells.map(({ x, y, width, height }) =>
      Math.hypot(
        Math.max(x - offsetX, offsetX - x - width, 0),
        Math.max(y - offsetY, offsetY - y - height, 0),
      ),
    );
    const nearest = Math.min(...distances);
    return nearest <= REACH ? distances.indexOf(nearest) : -1;
  }
}
