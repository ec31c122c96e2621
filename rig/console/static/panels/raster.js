// The spikes as they arrive, with stimulation and gaps marked.

import { clock, counted, element, short } from "../dom.js";
import { Figure, ink } from "../figure.js";
import { GAP_COLOUR, RasterImage } from "../raster_image.js";

export const place = { row: "middle", width: 76 };

const [LEFT, TOP, BELOW] = [44, 17, 15];

export function create({ section, setTitle, rig, board }) {
  const figure = new Figure(section);
  section.querySelector("h2").append(legend());
  const isFast = rig.speed === null || rig.speed > 3;
  const [spanS, tickS] = isFast ? [60, 10] : [10, 2];
  const image = new RasterImage(rig, spanS);
  let taken = null;

  return ({ blocks, trains }) => {
    if (blocks && blocks !== taken) {
      taken = blocks;
      image.take(blocks);
      board.rates.take(blocks);
      board.redraw("array");
    }
    if (!taken) return setTitle("Spikes", "waiting for frames");
    const cell = `${short(1000 * image.columnS)} ms on ${counted(image.channelsInRow, "channel")}`;
    setTitle("Spikes", `black to white: 0 to ${counted(image.paint(), "spike")} in ${cell}`);

    const pen = figure.begin();
    const [width, height] = [figure.width - LEFT, figure.height - TOP - BELOW];
    const [startS, stopS] = image.rangeS;
    const x = (seconds) => LEFT + ((seconds - startS) / (stopS - startS)) * width;
    figure.box(ink.raised, LEFT, TOP, width, height);
    pen.imageSmoothingEnabled = height < image.rows;
    pen.drawImage(image.canvas, LEFT, TOP, width, height);
    for (
      let time = Math.max(Math.ceil(startS / tickS), 0) * tickS;
      x(time) < figure.width - 16;
      time += tickS
    ) {
      figure.box(ink.dim, x(time), TOP + height, 1, 3);
      figure.text(clock(time), x(time), figure.height - 5);
    }
    const named = { align: "right", fit: LEFT - 4 };
    figure.text(rig.channels[0], LEFT - 4, TOP + 5, named);
    figure.text(rig.channels.at(-1), LEFT - 4, TOP + height - 5, named);
    figure.text("channel", 6, TOP + height / 2, { turned: true });
    markTrains(
      figure,
      trains.filter(([onsetS]) => onsetS >= startS && onsetS < stopS),
      x,
      height,
    );
  };
}

function markTrains(figure, trains, x, height) {
  trains.forEach(([onsetS, offsetS, site, status], index) => {
    const fill = status === "sham" ? ink.dim : ink.stimulus;
    const width = Math.max(x(offsetS) - x(onsetS), 2);
    figure.box(fill, x(onsetS), 2, width, TOP - 2);
    if (status !== "sham") figure.box(`${fill}77`, x(onsetS), TOP, width, height);
    const name = status === "sham" ? "sham" : (site ?? "");
    const room =
      (index + 1 < trains.length ? x(trains[index + 1][0]) : figure.width) - x(onsetS) - width;
    if (room > 6 * name.length + 6)
      figure.text(name, x(onsetS) + width + 3, 8, { align: "left", fill });
  });
}

function legend() {
  const keys = {
    stimulation: ink.stimulus,
    "gap or pause": `rgb(${GAP_COLOUR})`,
    "not shown": ink.raised,
  };
  const entries = Object.entries(keys).flatMap(([name, background]) => {
    const swatch = element("i");
    swatch.style.background = background;
    return [swatch, name];
  });
  return element("span", { className: "legend" }, ...entries);
}
