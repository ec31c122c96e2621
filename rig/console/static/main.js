// Joins the connection to the header, the controls and the panels.

import { Board } from "./board.js";
import { follow } from "./connection.js";
import { showControls } from "./controls.js";
import { showLost, showStatus } from "./header.js";

let board;
let rig;

follow({
  async onDescription(description) {
    rig = description;
    board = await Board.load(rig);
  },
  onUpdate({ status, panels }) {
    showStatus(status, rig);
    showControls(status, rig);
    board.update(panels);
  },
  onLost(refusal) {
    showLost(refusal);
    showControls(null, rig);
  },
  ask: () => board.picks,
});

// A new session on the same port differs only in its secret.
addEventListener("hashchange", () => location.reload());
