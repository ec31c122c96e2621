// Where each electrode is drawn: a cell {x, y, width, height} for each channel, within a box.

// An array this much longer than wide is a probe, whose narrow side is stretched to be seen.
const PROBE_RATIO = 4;
const PROBE_CELL = 44;

export class Geometry {
  constructor({ channels, positions_um }) {
    this.hasLayout = positions_um !== null;
    const columns = Math.ceil(Math.sqrt(channels.length));
    this.points =
      positions_um ?? channels.map((_, index) => [index % columns, -Math.floor(index / columns)]);
    const axes = [0, 1].map((axis) => this.points.map((point) => point[axis]));
    this.low = axes.map((values) => Math.min(...values));
    this.span = axes.map((values, axis) => Math.max(...values) - this.low[axis]);
    const long = this.span[0] > this.span[1] ? 0 : 1;
    const isProbe = this.hasLayout && this.span[long] > PROBE_RATIO * this.span[1 - long];
    this.narrowAxis = isProbe ? 1 - long : null;
    this.pitch = pitches(this.points, this.narrowAxis);
    this.shares = shares(this.points);
  }

  fit(width, height) {
    const room = [width, height];
    const extent = [0, 1].map((axis) => this.span[axis] + this.pitch[axis]);
    let scale = [0, 1].map((axis) => room[axis] / extent[axis]);
    const narrow = this.narrowAxis;
    if (narrow === null) scale = scale.map(() => Math.min(...scale));
    else scale[narrow] = Math.min(0.6 * scale[narrow], PROBE_CELL / this.pitch[narrow]);
    const size = [0, 1].map((axis) => this.pitch[axis] * scale[axis]);
    const margin = [0, 1].map((axis) => (room[axis] - extent[axis] * scale[axis]) / 2);
    const cells = this.points.map(([x, y], index) => {
      const { place, of } = this.shares[index];
      return {
        x: margin[0] + (x - this.low[0]) * scale[0] + (place * size[0]) / of,
        y: margin[1] + (this.low[1] + this.span[1] - y) * scale[1],
        width: size[0] / of,
        height: size[1],
      };
    });
    return { cells, margin };
  }
}

// The width and height of a cell that just meets its usual neighbour.
function pitches(points, narrowAxis) {
  if (narrowAxis === null) {
    const pitch = usualGap(points, (dx, dy) => Math.max(dx, dy));
    return [pitch, pitch];
  }
  const turned = narrowAxis === 0 ? points : points.map(([x, y]) => [y, x]);
  const span = Math.max(...turned.map(([x]) => x)) - Math.min(...turned.map(([x]) => x));
  const across = Math.max(
    usualGap(turned, (dx) => dx),
    span / 8,
  );
  const along = usualGap(turned, (dx, dy) => (dx < 0.99 * across ? dy : 0));
  return narrowAxis === 0 ? [across, along] : [along, across];
}

// The median distance to the nearest point that is at any distance at all.
function usualGap(points, distance) {
  const gaps = points.map(([x, y]) => {
    let nearest = Infinity;
    for (const other of points) {
      nearest = Math.min(
        nearest,
        distance(Math.abs(other[0] - x), Math.abs(other[1] - y)) || Infinity,
      );
    }
    return nearest;
  });
  const median = Float64Array.from(gaps).sort()[gaps.length >> 1];
  return Number.isFinite(median) ? median : 1;
}

// Units that were sorted from one electrode share its cell.
function shares(points) {
  const counts = new Map();
  const places = points.map((point) => {
    const place = counts.get(String(point)) ?? 0;
    counts.set(String(point), place + 1);
    return place;
  });
  return points.map((point, index) => ({ place: places[index], of: counts.get(String(point)) }));
}
