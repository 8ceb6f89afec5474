"use strict";

const colour = name => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Undo `packed` of curves.py. The array is `exact` if no digit was lost. */
async function unpack([decimals, exact, text]) {
  const stream = new Blob([Uint8Array.from(atob(text), letter => letter.charCodeAt(0))]).stream();
  const planes = new Uint8Array(await new Response(stream.pipeThrough(new DecompressionStream("deflate"))).arrayBuffer());
  const n = planes.length / 4, words = new Int32Array(n), unit = Number(`1e${decimals}`);
  for (let i = 0; i < n; i++) words[i] = planes[i] | planes[n + i] << 8 | planes[2 * n + i] << 16 | planes[3 * n + i] << 24;
  const read = word => word === -(2 ** 31) ? NaN : Math.abs(word) === 2 ** 31 - 1 ? word * Infinity : word / unit;
  return Object.assign(decimals === null ? Float64Array.from(new Float32Array(words.buffer)) : Float64Array.from(words, read), {exact});
}

async function unpackAll(arrays) {
  return Object.fromEntries(await Promise.all(Object.entries(arrays).map(async ([key, a]) => [key, await unpack(a)])));
}

/** Write an entry of an unpacked array, with a mark if it is not the output's own number. */
function written(array, i) {
  const value = array[i], whole = Math.abs(value) >= 1e4 && Math.abs(value) < 1e7;
  if (Number.isNaN(value)) return "";
  if (array.exact || !Number.isFinite(value)) return value.toLocaleString("en", {maximumFractionDigits: 12});
  return "≈" + value.toLocaleString("en", whole ? {maximumFractionDigits: 0} : {maximumSignificantDigits: 5});
}

/** Size a canvas for the screen, and return its pen in CSS pixels. */
function penOf(canvas, width, height) {
  const scale = Math.max(devicePixelRatio, 2), pen = canvas.getContext("2d");
  Object.assign(canvas, {width: width * scale, height: height * scale});
  pen.scale(scale, scale);
  return Object.assign(pen, {font: "12px system-ui, sans-serif", textBaseline: "middle"});
}

/** Write as many of these `[x, text]` along an axis as fit, at an even stride. */
function labelAxis(pen, marks, y, width) {
  if (!marks.length) return;
  const room = pen.measureText(marks[0][1]).width + 24, apart = (marks.at(-1)[0] - marks[0][0]) / Math.max(marks.length - 1, 1);
  const least = Math.ceil(room / (apart || room)), stride = [1, 2, 3, 4, 6, 7, 12, 14, 24, 28].find(n => n >= least) ?? least;
  Object.assign(pen, {fillStyle: colour("quiet"), textAlign: "left"});
  for (let i = 0; i < marks.length; i += stride) {
    if (marks[i][0] + room - 20 > width) break;
    pen.fillRect(marks[i][0], y - 10, 1, 14);
    pen.fillText(marks[i][1], marks[i][0] + 4, y);
  }
}

/** One detector's values. `read` is told the point under the cursor, and `zoomed` the span in view. */
class Chart {
  static LEFT = 58;
  static RIGHT = 8;
  static BOTTOM = 26;

  constructor(canvas, times, days, read, zoomed) {
    Object.assign(this, {canvas, times, days, read, zoomed, last: times.length - 1, pointers: new Map()});
    canvas.setAttribute("aria-valuemax", this.last);
    canvas.onpointerdown = event => this.press(event);
    canvas.onpointermove = event => this.move(event);
    canvas.onpointerup = canvas.onpointercancel = event => this.release(event);
    canvas.onkeydown = event => this.key(event);
    new ResizeObserver(() => this.curve && this.draw()).observe(canvas);
  }

  /** Show a curve, whose `raw`, `lower` and `upper` have an entry for each point. */
  open(curve, from, to) {
    this.curve = curve;
    this.cursor = null;
    this.read(null);
    this.zoom(from, to);
  }

  zoom(from = 0, to = this.last) {
    const span = clamp(Math.round(to - from), Math.min(4, this.last), this.last);
    this.from = clamp(Math.round((from + to - span) / 2), 0, this.last - span);
    this.to = this.from + span;
    this.draw();
    this.zoomed(this.from, this.to);
  }

  scale(factor) {
    const seen = this.cursor !== null && this.cursor >= this.from && this.cursor <= this.to;
    const centre = seen ? this.cursor : (this.from + this.to) / 2;
    this.zoom(centre - (centre - this.from) * factor, centre + (this.to - centre) * factor);
  }

  shift(points) {
    this.zoom(this.from + points, this.to + points);
  }

  point(at) {
    this.cursor = clamp(at, 0, this.last);
    this.read(this.cursor);
    this.shift(Math.min(this.cursor - this.from, 0) + Math.max(this.cursor - this.to, 0));
  }

  key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const by = n => this.point(this.cursor === null ? this.from : this.cursor + n), far = Math.ceil((this.to - this.from) / 10);
    const action = {
      ArrowLeft: () => by(-1), ArrowRight: () => by(1), PageUp: () => by(-far), PageDown: () => by(far),
      Home: () => this.point(0), End: () => this.point(this.last),
      "+": () => this.scale(0.5), "=": () => this.scale(0.5), "-": () => this.scale(2), 0: () => this.zoom(),
    }[event.key];
    if (!action) return;
    action();
    event.preventDefault();
  }

  /** Return how far across the plot a pointer is, from 0 to 1. */
  across(event) {
    const box = this.canvas.getBoundingClientRect();
    return clamp((event.clientX - box.left - Chart.LEFT) / (box.width - Chart.LEFT - Chart.RIGHT), 0, 1);
  }

  under(share) {
    return this.from + share * (this.to - this.from);
  }

  press(event) {
    if (event.button) return;
    this.canvas.setPointerCapture(event.pointerId);
    const share = this.across(event);
    this.pointers.set(event.pointerId, {first: share, now: share});
    for (const pointer of this.pointers.values()) pointer.held = this.under(pointer.now);
    this.pinched = this.pointers.size > 1;
    this.point(Math.round(this.under(share)));
  }

  move(event) {
    const pointer = this.pointers.get(event.pointerId), [a, b] = this.pointers.values();
    if (pointer) pointer.now = this.across(event);
    if (b && (b.held - a.held) * (b.now - a.now) > 0) {  // each finger keeps its point
      const span = (b.held - a.held) / (b.now - a.now);
      this.zoom(a.held - a.now * span, a.held + (1 - a.now) * span);
    } else if (!b && this.curve) {
      this.cursor = Math.round(this.under(this.across(event)));
      this.read(this.cursor);
      this.draw();
    }
  }

  release(event) {
    const pointer = this.pointers.get(event.pointerId);
    if (!this.pointers.delete(event.pointerId)) return;
    const ends = [pointer.first, this.across(event)].sort((a, b) => a - b);
    const dragged = event.type === "pointerup" && !this.pinched && (ends[1] - ends[0]) * this.canvas.clientWidth > 12;
    dragged ? this.zoom(...ends.map(share => this.under(share))) : this.draw();
  }

  /** Return the axis' ends. Rejected readings and the band widen it only so far. */
  range() {
    const ends = (...arrays) => arrays.flatMap(a => a ? [...a.slice(this.from, this.to + 1).filter(Number.isFinite)] : [])
      .reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
    const {value, raw, lower, upper} = this.curve, [low, high] = ends(value), [least, most] = ends(value, raw, lower, upper);
    const span = high - low;
    return span > 0 ? [Math.max(least, low - span), Math.min(most, high + span)] : [Math.min(least, 0), Math.max(1.1 * most, 1)];
  }

  draw() {
    const {canvas, from, to} = this, {value, kind, raw, lower, upper} = this.curve;
    const width = canvas.clientWidth, height = canvas.clientHeight, pen = penOf(canvas, width, height);
    const inner = width - Chart.LEFT - Chart.RIGHT, bottom = height - Chart.BOTTOM, [low, high] = this.range();
    const x = i => Chart.LEFT + (i - from) / Math.max(to - from, 1) * inner;
    const y = v => 8 + (high - clamp(v, low, high)) / (high - low) * (bottom - 14);

    const rough = (high - low) / 5, power = 10 ** Math.floor(Math.log10(rough));
    const tick = power * [1, 2, 5, 10].find(factor => factor * power >= rough);
    const style = {notation: Math.max(high, -low) >= 1e6 ? "compact" : "standard", maximumSignificantDigits: 6};
    pen.textAlign = "right";
    for (let k = 0, v; k < 7 && (v = (Math.ceil(low / tick) + k) * tick) <= high; k++) {
      pen.fillStyle = colour("rule");
      pen.fillRect(Chart.LEFT, y(v), inner, 0.5);
      pen.fillStyle = colour("quiet");
      pen.fillText((v + 0).toLocaleString("en", style), Chart.LEFT - 6, y(v));
    }
    const days = this.days.filter(([i]) => i >= from && i <= to);
    const marks = days.length > 3 ? days : this.times.slice(from, to + 1).map((text, i) => [from + i, text]);
    labelAxis(pen, marks.map(([i, text]) => [x(i), text]), height - 10, width);

    const [band, observed, filled, crosses] = [0, 1, 2, 3].map(() => new Path2D());
    const crossed = new Set();
    for (let i = from; i <= to; i++) {
      const j = i < to && Number.isFinite(value[i + 1]) ? i + 1 : i, made = kind[i] || kind[j];
      if (Number.isFinite(value[i])) {
        (made ? filled : observed).moveTo(x(i), y(value[i]));
        (made ? filled : observed).lineTo(x(j) + (i === j), y(value[j]));
      }
      if (Number.isFinite(value[i]) && made && lower) {
        const end = (a, k) => y(kind[k] ? a[k] : value[k]);
        band.moveTo(x(i), end(lower, i));
        for (const [a, k] of [[lower, j], [upper, j], [upper, i]]) band.lineTo(x(k), end(a, k));
      }
      const spot = kind[i] > 1 && `${Math.round(x(i) / 9)} ${Math.round(y(raw[i]) / 9)}`;  // or they would form a bar
      if (spot && !crossed.has(spot)) {
        crossed.add(spot);
        for (const side of [-3, 3]) {
          crosses.moveTo(x(i) - 3, y(raw[i]) - side);
          crosses.lineTo(x(i) + 3, y(raw[i]) + side);
        }
      }
    }
    pen.fillStyle = colour("band");
    pen.fill(band);
    for (const [path, name] of [[observed, "observed"], [filled, "filled"], [crosses, "ink"]]) {
      pen.strokeStyle = colour(name);
      pen.stroke(path);
    }
    pen.fillStyle = colour("ink");
    for (const at of this.curve.changes.filter(at => at >= from && at <= to)) {
      for (let top = 0; top < bottom; top += 8) pen.fillRect(x(at) - 1, top, 2, 4);
    }
    if (!value.slice(from, to + 1).some(Number.isFinite)) {
      Object.assign(pen, {fillStyle: colour("ink"), textAlign: "center"});
      pen.fillText("The output is empty here.", Chart.LEFT + inner / 2, bottom / 2);
    }

    const [pointer, second] = this.pointers.values();
    pen.fillStyle = "#0002";
    if (pointer && !second && !this.pinched) pen.fillRect(Chart.LEFT + pointer.first * inner, 0, (pointer.now - pointer.first) * inner, bottom);
    pen.fillStyle = colour("quiet");
    if (this.cursor !== null && this.cursor >= from && this.cursor <= to) pen.fillRect(x(this.cursor) - 0.5, 0, 1, bottom);
  }
}
