// Loads the panels that the daemon names, places them, and draws each when its data change.

import { byId, element, setText } from "./dom.js";
import { Rates } from "./rates.js";

export class Board {
  // Channel indices, which the daemon is told with each request for an update.
  picks = { channel: null, site: null };
  #panels = new Map();

  static async load(rig) {
    const modules = await Promise.all(rig.panels.map((name) => import(`./panels/${name}.js`)));
    const board = new Board(rig);
    rig.panels.forEach((name, index) => board.#add(name, modules[index]));
    return board;
  }

  constructor(rig) {
    this.rig = rig;
    this.rates = new Rates(rig.channels.length);
  }

  // `changed` holds only the panels whose data have changed.
  update(changed) {
    for (const [name, data] of Object.entries(changed)) {
      const panel = this.#panels.get(name);
      panel.data = data;
      panel.section.hidden = data === null;
      this.redraw(name);
    }
  }

  pickChannel(index) {
    this.picks.channel = index;
    for (const name of this.#panels.keys()) this.redraw(name);
  }

  pickSite(index) {
    if (index >= 0) this.picks.site = index;
  }

  redraw(name) {
    const { draw, data } = this.#panels.get(name);
    try {
      if (data) draw(data);
    } catch (error) {
      reportError(error); // and carry on: the other panels and the header must stay live
    }
  }

  #add(name, { place, create }) {
    const [heading, detail] = [document.createTextNode(""), element("span")];
    const title = element("h2", {}, heading, detail);
    const section = element("section", { id: `panel-${name}`, hidden: true }, title);
    section.style.flexGrow = place.width;
    byId(place.row).append(section);
    const setTitle = (text, more = "") => {
      heading.data = text;
      setText(detail, more);
      title.title = `${text} ${more}`;
    };
    const draw = create({ section, setTitle, rig: this.rig, board: this });
    this.#panels.set(name, { section, draw, data: null });
    new ResizeObserver(() => this.redraw(name)).observe(section);
  }
}
