"use strict";

const $ = id => document.getElementById(id);
const count = n => n.toLocaleString("en");

/** Append an element. Text is only ever set as text. */
function add(parent, tag, text = "", className = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  if (className) element.className = className;
  return element;
}

/** A table that shows a page of rows at a time. Its rows together are one stop for the Tab key. */
class Table {
  static order = new Intl.Collator("en", {numeric: true}).compare;

  /** `columns` have a title, texts and perhaps keys. `pick` and `sorted` are told what the reader does. */
  constructor(box, columns, {size = 12, pick, sorted, marked} = {}) {
    Object.assign(this, {columns, size, pick, marked, page: 0, sort: "", rows: [...columns[0].texts.keys()]});
    box.replaceChildren();
    const scroll = add(box, "div", "", "scroll"), table = add(scroll, "table");
    this.caption = add(table, "caption", box.dataset.title);
    this.head = table.createTHead().insertRow();
    this.body = table.createTBody();
    columns.forEach((column, i) => {
      const cell = add(this.head, "th", sorted ? "" : column.title, column.keys ? "number" : "");
      cell.scope = "col";
      if (!sorted) return;
      const [first, second] = column.keys ? [`-${i}`, `${i}`] : [`${i}`, `-${i}`];
      add(cell, "button", column.title).onclick = () => sorted(this.sort === first ? second : first);
    });
    if (!pick) Object.assign(scroll, {tabIndex: 0, role: "group", ariaLabel: box.dataset.title});
    this.foot = add(box, "p", "", "controls");
    this.turns = add(this.foot, "span", "", "screen");
    for (const [text, by] of [["Previous", -1], ["Next", 1]]) {
      add(this.turns, "button", text).onclick = () => this.turn(this.page + by);
      this.turns.append(" ");
    }
    this.state = Object.assign(add(this.foot, "span", "", "note"), {role: "status"});
    this.body.onkeydown = event => this.key(event);
    this.turn(0);
  }

  /** Show the rows that pass, by a column such as "2" or "-2". Empty numbers come last. */
  show(passes, sort = "", nothing = "No row matches.") {
    const at = Math.abs(parseInt(sort)), sign = sort.startsWith("-") ? -1 : 1, column = this.columns[at];
    Object.assign(this, {sort: column ? sort : "", nothing, rows: [...this.columns[0].texts.keys()].filter(passes)});
    if (column) {
      const {keys, texts} = column;
      this.rows.sort(keys ? (a, b) => (keys[a] === null) - (keys[b] === null) || sign * (keys[a] - keys[b])
        : (a, b) => sign * Table.order(texts[a], texts[b]));
    }
    [...this.head.cells].forEach((cell, i) => i === at
      ? cell.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending") : cell.removeAttribute("aria-sort"));
    this.turn(0);
  }

  turn(page) {
    const total = this.rows.length, pages = Math.max(Math.ceil(total / this.size), 1);
    this.page = Math.min(Math.max(page, 0), pages - 1);
    const first = this.page * this.size;
    this.shown = this.rows.slice(first, first + this.size);
    this.body.replaceChildren();
    this.shown.forEach((row, i) => {
      const line = this.body.insertRow();
      for (const {title, texts, keys} of this.columns) add(line, "td", texts[row], keys ? "number" : "").dataset.title = title;
      if (this.pick) Object.assign(line, {tabIndex: i ? -1 : 0, onclick: () => this.pick(row)});
    });
    this.turns.hidden = pages === 1;
    this.foot.hidden = pages === 1 && total > 0;
    this.state.textContent = total ? `Rows ${count(first + 1)} to ${count(first + this.shown.length)} of ${count(total)}.` : this.nothing;
    if (pages > 1) add(this.state, "span", " The others are not printed; the page has them.", "paper");
    this.mark();
  }

  /** Turn to the page that has this row. */
  reveal(row) {
    if (this.rows.includes(row) && !this.shown.includes(row)) this.turn(Math.floor(this.rows.indexOf(row) / this.size));
    this.mark();
  }

  mark() {
    if (this.marked) this.shown.forEach((row, i) => this.body.rows[i].setAttribute("aria-current", this.marked(row)));
  }

  key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const at = this.page * this.size + event.target.sectionRowIndex, last = this.rows.length - 1;
    const to = {ArrowDown: at + 1, ArrowUp: at - 1, PageDown: at + this.size, PageUp: at - this.size, Home: 0, End: last}[event.key];
    if (event.key === "Enter" || event.key === " ") {
      this.pick(this.rows[at]);
    } else if (to !== undefined) {
      const place = Math.min(Math.max(to, 0), last);
      this.turn(Math.floor(place / this.size));
      for (const line of this.body.rows) line.tabIndex = line.sectionRowIndex === place % this.size ? 0 : -1;
      this.body.rows[place % this.size].focus();
    } else {
      return;
    }
    event.preventDefault();
  }
}
