// What the charts share. They are canvases, as 8,500 nodes would be too many elements.

// A cleared canvas at the screen's resolution. Colours go by their names in page.css.
export class Sheet {
  constructor(canvas) {
    this.width = canvas.clientWidth;
    this.height = canvas.clientHeight;
    canvas.width = this.width * devicePixelRatio;
    canvas.height = this.height * devicePixelRatio;
    this.pen = canvas.getContext("2d");
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = "12px system-ui, sans-serif";
    this.pen.textBaseline = "middle";
    this.pen.lineJoin = this.pen.lineCap = "round";
    this.style = getComputedStyle(canvas);
  }

  colour(name) {
    return this.style.getPropertyValue(`--${name}`);
  }

  box(colour, left, top, width, height) {
    this.pen.fillStyle = this.colour(colour);
    this.pen.fillRect(left, Math.round(top), width, height);
  }

  text(colour, align, text, x, y) {
    this.pen.textAlign = align;
    this.pen.strokeStyle = this.colour("card");
    this.pen.lineWidth = 3;
    this.pen.strokeText(text, x, y);
    this.pen.fillStyle = this.colour(colour);
    this.pen.fillText(text, x, y);
  }

  // Each line is a list of [x, y].
  lines(colour, lines, { width = 1.5, dash = [], alpha = 1 } = {}) {
    const { pen } = this;
    pen.save();
    Object.assign(pen, { strokeStyle: this.colour(colour), lineWidth: width, globalAlpha: alpha });
    pen.setLineDash(dash);
    pen.beginPath();
    for (const line of lines) {
      pen.moveTo(line[0][0] - 0.01, line[0][1]); // so that a line of no length shows as a dot
      for (const point of line) pen.lineTo(...point);
    }
    pen.stroke();
    pen.restore();
  }

  // A regular polygon, or with no corners a circle.
  mark([x, y], radius, fill, edge, corners = 0, turn = 0) {
    const { pen } = this;
    pen.beginPath();
    if (!corners) pen.arc(x, y, radius, 0, 2 * Math.PI);
    for (let corner = 0; corner < corners; corner++) {
      const angle = (2 * Math.PI * (corner + turn)) / corners;
      pen.lineTo(x + radius * Math.sin(angle), y - radius * Math.cos(angle));
    }
    pen.closePath();
    pen.lineWidth = Math.min(1.5, radius / 3);
    if (fill) pen.fillStyle = this.colour(fill);
    if (fill) pen.fill();
    pen.strokeStyle = this.colour(edge);
    pen.stroke();
  }
}

// Maps values from `low` to `high` onto pixels from `from` to `to`.
export function scale(low, high, from, to) {
  const place = (value) => from + ((to - from) * (value - low)) / (high - low);
  return Object.assign(place, { low, high, from, to });
}

// The least and the greatest of the values that are known, with `pad` beyond each.
export function extent(values, pad = 0) {
  const known = values.filter((value) => value != null);
  return [
    known.reduce((least, value) => Math.min(least, value), Infinity) - pad,
    known.reduce((most, value) => Math.max(most, value), -Infinity) + pad,
  ];
}

// Round values along a scale, no closer than `gap` pixels.
export function ticks({ low, high, from, to }, gap, finest = 0) {
  const least = Math.max(((high - low) * gap) / Math.max(Math.abs(to - from), 1), finest);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

export function grid(sheet, x, y, label, finest) {
  for (const value of ticks(y, 24, finest)) {
    sheet.box("line", x.from, y(value), x.to - x.from, 1);
    sheet.text("soft", "right", label(value), x.from - 6, y(value));
  }
}

export function voltageGrid(sheet, x, y, { v_min_pu, v_max_pu }) {
  sheet.box("band", x.from, y(v_max_pu), x.to - x.from, y(v_min_pu) - y(v_max_pu));
  grid(sheet, x, y, (pu) => pu.toFixed(2), 0.01);
  for (const pu of [v_min_pu, v_max_pu]) sheet.box("good", x.from, y(pu), x.to - x.from, 1);
}

export function nearest(items, distance) {
  let [best, least] = [null, Infinity];
  for (const item of items) {
    const gap = distance(item);
    if (gap < least) [best, least] = [item, gap];
  }
  return best;
}

export const gapTo = (event, [x, y]) => Math.hypot(x - event.offsetX, y - event.offsetY);

// Calls `point` with each move of the mouse or touch of a finger, and with null as a mouse leaves.
export function onPoint(canvas, point) {
  canvas.addEventListener("pointermove", point);
  canvas.addEventListener("pointerdown", point);
  canvas.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && point(null));
}

// The keyboard's way to point: the arrows go through `list()`, Page Up and Down by a tenth of it, and
// Home and End to its ends. `point` gets the item after `pointed()`, and null as the focus leaves.
export function onKeys(canvas, list, pointed, point) {
  canvas.addEventListener("keydown", (event) => {
    if (event.shiftKey || event.altKey || event.ctrlKey || event.metaKey) return;
    const items = list();
    const [all, tenth] = [items.length, Math.ceil(items.length / 10)];
    const step = { ArrowRight: 1, ArrowLeft: -1, PageDown: tenth, PageUp: -tenth, End: all, Home: -all }[event.key];
    if (!step) return;
    event.preventDefault();
    const at = items.indexOf(pointed());
    point(items[Math.min(Math.max((at < 0 && step < 0 ? all : at) + step, 0), all - 1)]);
  });
  // Its note is read aloud only while the chart has the focus.
  const note = document.getElementById(canvas.getAttribute("aria-describedby"));
  canvas.addEventListener("focus", () => (note.ariaLive = "polite"));
  canvas.addEventListener("blur", () => {
    note.ariaLive = "off";
    point(null);
  });
}

export function addTo(lists, key, item) {
  if (!lists.has(key)) lists.set(key, []);
  lists.get(key).push(item);
}
