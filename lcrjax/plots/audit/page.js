"use strict";

const data = JSON.parse($("data").textContent), {curves} = data, tables = {};
/** What the reader has chosen. The address holds it, so that it can be sent on. */
let view = new URLSearchParams(location.hash.slice(1));
let chart, current = null, curve, waiting, following = false, lastStep = 0;

function remember(changes) {
  for (const [key, value] of Object.entries(changes)) value === "" ? view.delete(key) : view.set(key, value);
  clearTimeout(waiting);  // a browser allows only so many changes of the address a second
  const write = () => {
    // Back returns to the last view. What one action changes is one view, and typing is none.
    const isStep = !following && !("find" in changes) && performance.now() - lastStep > 30;
    history[isStep ? "pushState" : "replaceState"](null, "", `#${view}`);
    if (isStep) lastStep = performance.now();
  };
  if (chart?.pointers.size) waiting = setTimeout(write, 100);
  else if (location.hash.slice(1) !== `${view}`) write();
}

function writeText() {
  document.title = `Audit of ${data.source}`;
  for (const id of ["source", "scope"]) $(id).textContent = data[id];
  for (const id of ["published", "trust"]) for (const sentence of data[id] ?? []) add($(id), "p", sentence);
  for (const id of ["warnings", "lines"]) for (const sentence of data[id]) add($(id), "li", sentence);
  for (const id of ["figures", "settings"]) {
    for (const [term, value] of data[id] ?? []) {
      const parent = id === "figures" ? add($(id), "div") : $(id);
      add(parent, "dt", term);
      add(parent, "dd", value);
    }
  }
  $("doubtful").hidden = !data.doubts.length;
  add($("doubtful"), "strong", "This data is doubtful as a whole. ");
  $("doubtful").append(data.doubts.join(" "));
  $("warned").hidden = !data.warnings.length;
  $("year").hidden = !data.tables.annual;
  for (const element of document.querySelectorAll(".fill")) element.hidden = !curves;
  for (const heading of document.querySelectorAll("h2")) {
    if (heading.closest("[hidden]")) continue;
    heading.tabIndex = -1;
    Object.assign(add($("contents"), "a", heading.dataset.short), {href: "#", onclick: event => {
      event.preventDefault();
      heading.scrollIntoView();
      heading.focus();
    }});
  }
}

function makeTables() {
  for (const id of ["methods", "faults", "changes", "detectors", "annual", "log"]) {
    const {columns, detector, span} = data.tables[id] ?? {};
    $(id).hidden = !columns || (!columns[0].texts.length && id !== "log");
    if ($(id).hidden) continue;
    const pick = curves && detector && (row => showDetector(detector[row], span?.[row], true));
    const sorted = ["detectors", "annual", "log"].includes(id) && (sort => { remember({[`sort-${id}`]: sort}); filter(); });
    const marked = pick && id !== "log" && (row => detector[row] === current);
    tables[id] = new Table($(id), columns, {size: sorted ? 12 : 8, pick, sorted, marked});
  }
  $("calm").hidden = Boolean(tables.faults || tables.changes || data.warnings.length || data.doubts.length);
  $("calm").textContent = data.screened ? "This run has no faulty detector, change of level or warning to report."
    : "This run has no warning to report. Its detectors were not screened for faults.";
  $("find").oninput = () => { remember({find: $("find").value.trim()}); filterDetectors(); };
  $("find").onkeydown = event => {
    const {rows, pick, columns} = tables.detectors, wanted = $("find").value.trim().toLowerCase();
    const match = rows.length === 1 ? rows[0] : rows.find(row => columns[0].texts[row].toLowerCase() === wanted);
    if (event.key === "Enter" && pick && match !== undefined) pick(match);
  };
}

function filter() {
  filterDetectors();
  tables.annual?.show(() => true, view.get("sort-annual") ?? "");
  if (curves) filterLog();
}

function filterDetectors() {
  const table = tables.detectors, text = view.get("find") ?? "";
  table.show(row => table.columns[0].texts[row].toLowerCase().includes(text.toLowerCase()),
    view.get("sort-detectors") ?? "", `No detector's name contains “${text}”.`);
  const column = table.columns[Math.abs(parseInt(table.sort))];
  $("order").textContent = column ? `Sorted by “${column.title}”, ${table.sort.startsWith("-") ? "falling" : "rising"}.`
    : curves ? "Detectors that do not work come first, and then those with the fewest readings." : "The largest errors come first.";
  if (text) $("order").prepend(`Only the detectors whose name contains “${text}” are listed. `);
}

function filterLog() {
  const {kind, detector} = data.tables.log, select = $("reason"), only = $("only").checked = view.has("only");
  select.value = view.get("reason");
  if (select.selectedIndex < 0) select.selectedIndex = 0;
  const wanted = reason => ({"*": true, "*rejected": reason !== "outage"})[select.value] ?? reason === select.value;
  tables.log.show(row => wanted(kind[row]) && (!only || detector[row] === current), view.get("sort-log") ?? "", "There is none.");
  tables.log.caption.textContent = `Log of ${select.selectedOptions[0].dataset.name}` + (only ? ` at ${data.names[current] ?? ""}` : "");
  $("meanings").replaceChildren();
  for (const [reason, meaning] of Object.entries(data.meanings).filter(([reason]) => wanted(reason))) {
    add($("meanings"), "dt", reason);
    add($("meanings"), "dd", meaning);
  }
}

function makeLog() {
  const {kind, omitted} = data.tables.log;
  const choices = [["*rejected", "all rejections", k => k !== "outage"],
    ...data.reasons.map(reason => [reason, `rejections as ${reason}`, k => k === reason]),
    ["outage", "outages", k => k === "outage"], ["*", "rejections and outages", () => true]];
  for (const [value, name, passes] of data.reasons.length ? choices : choices.slice(1, 2)) {
    Object.assign(add($("reason"), "option", `${name} (${count(kind.filter(passes).length)})`), {value}).dataset.name = name;
  }
  $("reason").onchange = () => { remember({reason: $("reason").value}); filterLog(); };
  $("only").onchange = () => { remember({only: $("only").checked ? 1 : ""}); filterLog(); };
  $("omitted").textContent = omitted ? `The ${count(omitted)} shortest entries are left out. The JSON report has all.` : "";
}

function describeTotal(period) {
  const [value, lower, upper] = ["value", "lower", "upper"].map(key => written(curve[`total_${key}`], period));
  const part = curve.total_covered[period] < 1 ? " The data covers only a part of that period." : "";
  return `The ${data.how} from ${curves.periods.names[period]}`
    + (!value ? " is empty." : curve.total_imputed[period] ? `: ${value}, between ${lower} and ${upper}.` : `: ${value}, all observed.`) + part;
}

function read(at) {
  let text = "";
  if (at !== null) {
    const kind = curve.kind[at], value = written(curve.value, at), several = curves.width > 1;
    const origin = several ? `mean of ${curves.width} steps, ${kind ? "not all" : "all"} observed,` : kind ? "filled" : "observed";
    text = `${curves.times[at]}: ${value ? `${origin} ${value}` : "empty"}`;
    if (value && kind && curve.lower) text += `, between ${written(curve.lower, at)} and ${written(curve.upper, at)}`;
    text += ".";
    if (kind > 1) text += ` The reading ${written(curve.raw, at)} was rejected: ${data.reasons[kind - 2]}.`;
    if (curves.periods) text += "\n" + describeTotal(curves.periods.starts.findLastIndex(start => start <= at * curves.width));
  }
  $("reading").textContent = text;
  $("chart").setAttribute("aria-valuenow", at ?? 0);
  $("chart").setAttribute("aria-valuetext", text || "No time is chosen");
}

function zoomed(from, to) {
  const whole = to - from === chart.last;
  $("shown").textContent = `Showing ${whole ? "" : "only "}${curves.times[from]} to ${curves.times[to]}.`
    + (curves.width > 1 ? ` The table is large, so each point is the mean of ${curves.width} steps.` : "")
    + (curve.value.exact ? "" : " Numbers with ≈ are rounded.");
  remember({from: whole ? "" : from, to: whole ? "" : to});
}

function showTotals() {
  const {starts, names} = curves.periods, numbers = (title, a, write = i => written(a, i)) => ({title, keys: a, texts: names.map((_, i) => write(i))});
  const share = (title, a) => numbers(title, a, i => a[i].toLocaleString("en", {style: "percent", maximumFractionDigits: 1}));
  $("totals").dataset.title = `Its ${data.how}s, with ${data.coverage} intervals`;
  const columns = [{title: "From", texts: names}, numbers("Value", curve.total_value), numbers("Lower", curve.total_lower),
    numbers("Upper", curve.total_upper), share("Filled", curve.total_imputed), share("In the data", curve.total_covered)];
  const pick = row => {
    chart.zoom(starts[row] / curves.width, ((starts[row + 1] ?? curves.steps) - 1) / curves.width);
    $("detail").scrollIntoView();
  };
  tables.totals = new Table($("totals"), columns, {size: 7, pick});
}

const rowsOf = (id, detector) => (data.tables[id]?.detector ?? []).flatMap((own, line) => own === detector ? [line] : []);
const inWords = ({columns}, line) => columns.slice(1).filter(c => c.texts[line]).map(c => `${c.title}: ${c.texts[line]}`).join(" · ");

/** Say that the address names a detector which the run lacks, and show no other in its place. */
function showUnknown(name) {
  $("unknown").textContent = `This run has no detector named “${name}”. Pick one in the table above.`;
  for (const part of $("detail").children) part.hidden = (part.id === "unknown") === (name === null);
}

/** Show a detector, perhaps around a `span` of steps. A reader who `asked` for it is taken there. */
async function showDetector(row, span, asked) {
  current = row;
  const own = await unpackAll(curves.detectors[row]);
  if (current !== row) return;
  // These come only for the points that have one.
  for (const [key, least] of [["raw", 2], ["lower", 1], ["upper", 1]].filter(([key]) => own[key])) {
    let next = 0;
    own[key] = Object.assign(own.kind.map(kind => kind >= least ? own[key][next++] : NaN), {exact: own[key].exact});
  }
  curve = own;
  const changes = rowsOf("changes", row);
  curve.changes = changes.map(line => data.tables.changes.span[line][0] / curves.width);
  $("changed").hidden = !changes.length;
  $("history").replaceChildren();
  for (const line of rowsOf("annual", row)) add($("history"), "li", inWords(data.tables.annual, line));
  for (const line of changes) add($("history"), "li", `Change of level · ${inWords(data.tables.changes, line)}`);
  showUnknown(null);
  const [line] = rowsOf("detectors", row);
  $("name").textContent = data.names[row];
  $("facts").textContent = inWords(data.tables.detectors, line);
  const margin = span && Math.max(span[1] - span[0], 36 * curves.width);
  const ends = span ? [span[0] - margin, span[1] + margin].map(step => step / curves.width)
    : ["from", "to"].map(key => asked || !/^\d+$/.test(view.get(key)) ? undefined : Number(view.get(key)));
  chart.open(curve, ...ends);
  if (curves.periods) showTotals();
  if (span) chart.point(Math.floor(span[0] / curves.width));
  if (span && curves.periods) tables.totals.reveal(curves.periods.starts.findLastIndex(start => start <= span[0]));
  if (asked || view.has("detector")) tables.detectors.reveal(line);
  for (const id of ["detectors", "faults", "changes", "annual"]) tables[id]?.mark();
  if (view.has("only") && !span) filterLog();
  if (!asked) return;
  remember({detector: data.names[row]});
  $("detail").scrollIntoView();
  $("chart").focus({preventScroll: true});
}

async function makePictures() {
  const {network} = data, order = data.tables.detectors.detector;
  const days = network.daily ? network.starts.map((start, i) => [Math.ceil(start / curves.width), network.names[i]]) : [];
  chart = new Chart($("chart"), curves.times, days, read, zoomed);
  const half = () => Math.ceil((chart.to - chart.from) / 2);
  const actions = {earlier: () => chart.shift(-half()), later: () => chart.shift(half()),
    closer: () => chart.scale(0.5), further: () => chart.scale(2), all: () => chart.zoom()};
  for (const [id, action] of Object.entries(actions)) $(id).onclick = action;
  $("band").hidden = !curves.detectors[0].lower;
  $("band").lastChild.textContent = `${data.coverage} interval`;
  $("network-note").textContent = `Each row is a detector, with those that need attention at the top. Each column is `
    + `${network.daily ? "a day" : "a stretch of steps"}. The deeper its colour, the less of it was observed.`;
  await drawNetwork($("network"), $("network-reading"), network, curves.steps, order.map(row => data.names[row]),
    (row, ...span) => showDetector(order[row], span, true));
}

/** Show what the address says. */
async function follow() {
  view = new URLSearchParams(location.hash.slice(1));
  $("find").value = view.get("find") ?? "";
  following = true;
  const row = data.names.indexOf(view.get("detector"));
  current = curves && (row < 0 ? data.first : row);
  filter();
  if (curves) await showDetector(current);
  if (curves && row < 0 && view.has("detector")) showUnknown(view.get("detector"));
  if (curves && view.has("detector")) $("detail").scrollIntoView();
  following = false;
}

(async () => {
  writeText();
  makeTables();
  if (curves) {
    makeLog();
    await makePictures();
  }
  await follow();
  addEventListener("hashchange", follow);
  document.body.dataset.ready = "";
})();
