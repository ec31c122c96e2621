// Spikes binned into columns of time and rows of channels, in a ring that is overwritten.

const COLUMNS = 600;
const MAX_ROWS = 96;
const [NOT_SENT, OBSERVED, GAP] = [0, 1, 2];
export const GAP_COLOUR = [104, 84, 128];
const [SILENT, BRIGHTEST] = [
  [5, 7, 10],
  [205, 228, 244],
];

export class RasterImage {
  canvas = new OffscreenCanvas(1, 1);
  // The newest column's number, counted from the start of the session.
  #newest = -Infinity;

  constructor({ channels, bin_s, tick_s }, spanS) {
    this.tickS = tick_s;
    this.columnS = Math.ceil(spanS / COLUMNS / bin_s) * bin_s;
    this.columns = Math.ceil(spanS / this.columnS);
    this.channelsInRow = Math.ceil(channels.length / MAX_ROWS);
    this.rows = Math.ceil(channels.length / this.channelsInRow);
    this.counts = new Uint32Array(this.columns * this.rows);
    this.states = new Uint8Array(this.columns);
    Object.assign(this.canvas, { width: this.columns, height: this.rows });
  }

  get rangeS() {
    return [this.#newest + 1 - this.columns, this.#newest + 1].map(
      (column) => column * this.columnS,
    );
  }

  take({ edges_s, observed, events, offsets, channel_index, counts }) {
    const half = this.tickS / 2; // keeps rounding from moving a bin across a column's edge
    const columnAt = (seconds) => Math.floor(seconds / this.columnS);
    this.#advanceTo(columnAt(edges_s.at(-1) - half));
    const oldest = this.#newest + 1 - this.columns;
    let first = 0;
    events.forEach((length, block) => {
      const [startS, stopS] = [edges_s[block] + half, edges_s[block + 1] - half];
      for (let column = Math.max(columnAt(startS), oldest); column <= columnAt(stopS); column++) {
        const slot = this.#slot(column);
        this.states[slot] = Math.max(this.states[slot], observed[block] ? OBSERVED : GAP);
      }
      for (let event = first; event < first + length; event++) {
        const column = columnAt(startS + offsets[event] * this.tickS);
        const row = Math.floor(channel_index[event] / this.channelsInRow);
        if (column >= oldest)
          this.counts[this.#slot(column) * this.rows + row] += counts?.[event] ?? 1;
      }
      first += length;
    });
  }

  // Paints `canvas`, and returns the count that is brightest.
  paint() {
    const image = new ImageData(this.columns, this.rows);
    const full = this.#fullCount();
    for (let x = 0; x < this.columns; x++) {
      const slot = this.#slot(this.#newest + 1 + x);
      if (!this.states[slot]) continue;
      const ground = this.states[slot] === GAP ? GAP_COLOUR : SILENT;
      for (let row = 0; row < this.rows; row++) {
        const level = Math.min(this.counts[slot * this.rows + row] / full, 1);
        const pixel = 4 * (row * this.columns + x);
        for (let part = 0; part < 3; part++) {
          image.data[pixel + part] = ground[part] + level * (BRIGHTEST[part] - ground[part]);
        }
        image.data[pixel + 3] = 255;
      }
    }
    this.canvas.getContext("2d").putImageData(image, 0, 0);
    return full;
  }

  // A power of two, and changed only when it is far out, so that the picture does not flicker.
  #fullCount() {
    let [spikes, cells] = [0, 0];
    for (const count of this.counts) {
      spikes += count;
      cells += count > 0;
    }
    const sent = this.rows * (this.states.filter(Boolean).length || 1);
    const wanted = Math.log2(Math.max((1.8 * spikes) / (cells || 1), (5 * spikes) / sent, 1));
    if (!(Math.abs(wanted - this.power) < 0.8)) this.power = Math.round(wanted);
    return 2 ** this.power;
  }

  #advanceTo(newest) {
    for (
      let column = Math.max(this.#newest, newest - this.columns) + 1;
      column <= newest;
      column++
    ) {
      const slot = this.#slot(column);
      this.states[slot] = NOT_SENT;
      this.counts.fill(0, slot * this.rows, (slot + 1) * this.rows);
    }
    this.#newest = newest;
  }

  #slot(column) {
    return ((column % this.columns) + this.columns) % this.columns;
  }
}
