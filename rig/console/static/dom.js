// Elements and the words in them. Strings only ever become text nodes, never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Leaves unchanged text alone, so that it can be selected and is not read aloud again.
export function setText(node, text, className = node.className) {
  if (node.textContent !== text) node.textContent = text;
  node.className = className;
}

// Each row is {cells, className, onPick}.
export function table(headings, rows, className = "") {
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const lines = rows.map(({ cells, className = "", onPick }) =>
    // Not on click: the table may be replaced between the press and the release.
    Object.assign(line("td", cells), {
      className: onPick ? `pickable ${className}` : className,
      onpointerdown: onPick,
    }),
  );
  return element("table", { className }, ...(headings ? [line("th", headings)] : []), ...lines);
}

export function fixed(value, digits = 2) {
  return Number.isFinite(value) ? value.toFixed(digits).replace("-", "−") : "–";
}

export function short(value, digits = 3) {
  return Number.isFinite(value) ? String(Number(value.toPrecision(digits))).replace("-", "−") : "–";
}

export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

export function clock(seconds) {
  const whole = Math.max(Math.floor(seconds), 0);
  const two = (value) => String(Math.floor(value)).padStart(2, "0");
  const minutes =
    whole < 3600 ? Math.floor(whole / 60) : `${Math.floor(whole / 3600)}:${two((whole / 60) % 60)}`;
  return `${minutes}:${two(whole % 60)}`;
}
