// Putting a view into the figures.

const ARRAYS = { f4: Float32Array, f8: Float64Array, i4: Int32Array, u1: Uint8Array };
const LINE_COLOURS = ["#31509b", "#d9730d", "#2a9d84", "#b8609a", "#5b7083", "#7cb04f", "#2f8fbd", "#c0392b"];
const NOBODY_COLOUR = "#9aa5b1";

const element = (id) => document.getElementById(id);
const models = new Map();

function model(name) {
  if (!models.has(name)) models.set(name, Bokeh.documents.map((d) => d.get_model_by_name(name)).find(Boolean));
  return models.get(name);
}

const embed = (id) => Promise.all(JSON.parse(element(id).textContent).map((item) => Bokeh.embed.embed_item(item)));

function parse(json) {
  return JSON.parse(json, (_, value) => {
    if (!value?.dtype) return value;
    const text = atob(value.bytes), bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    return new ARRAYS[value.dtype](bytes.buffer);
  });
}

function write(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;  // Or the user's selection would vanish.
}

function frame(name, x, y) {
  model(name).x_range.setv({ start: x[0], end: x[1] });
  model(name).y_range.setv({ start: y[0], end: y[1] });
}

// Bokeh would take a string such as $$x$$ for LaTeX.
function nameAxis(axis, text) {
  if (model(axis).axis_label?.text !== text) model(axis).axis_label = new (Bokeh.require("models/text/plain_text").PlainText)({ text });
}

const subjects = new Map();

// A zoom lasts while the figure shows the same quantities of the same run.
function keepZoomFor(name, ...quantities) {
  const subject = JSON.stringify([shown.run, ...quantities]);
  if (subjects.has(name) && subjects.get(name) !== subject) model(name).reset.emit();
  subjects.set(name, subject);
}

const columns = (names) => Object.fromEntries(names.split(" ").map((name) => [name, []]));
const append = (table, row) => { for (const name in row) table[name].push(row[name]); };
const colourOf = (view, worker) => (worker < 0 ? NOBODY_COLOUR : view.colours[worker % view.colours.length]);
const largest = (values, least) => values.reduce((a, b) => (b > a ? b : a), least);

// Bokeh's own would write 2e5 as 2.000e+5, and 0 as 0.000e+0.
function tickLabel(tick, ticks) {
  const most = largest(ticks.map(Math.abs), 0), value = Number(tick.toPrecision(14));
  if (Math.abs(tick) <= 1e-12 * most) return "0";
  return (most >= 1e5 || most < 1e-3 ? value.toExponential().replace("+", "") : String(value)).replaceAll("-", "−");
}

function drawWavefront(view, grid) {
  const { first, last, width, levels, front, running } = grid;
  const rows = levels.length, height = rows > 1 ? levels[1] : 1, count = Math.ceil((last - first) / width);
  const gapX = width * (count > 40 ? 0.07 : 0.04), gapY = height * (rows > 40 ? 0.07 : 0.04);
  const cells = {};
  for (const state of ["finished", "running", "waiting"]) cells[state] = columns("left right bottom top colour cell from to");
  for (let cell = 0; cell < count * rows; cell++) {
    const row = cell % rows, start = first + Math.floor(cell / rows) * width, end = Math.min(start + width, last);
    const add = (state, from, to) => from < to && append(cells[state], {
      cell, from, to,
      left: from - 0.5 + (from === start ? gapX : 0),
      right: to - 0.5 - (to === end ? gapX : 0),
      bottom: levels[row] - 0.5 + gapY,
      top: levels[row] + height - 0.5 - gapY,
      colour: colourOf(view, grid.workers[cell]),
    });
    const next = front[row] + running[row];
    add("finished", start, Math.min(end, front[row]));
    add("running", Math.max(start, front[row]), Math.min(end, next));
    add("waiting", Math.max(start, next), end);
  }
  for (const state in cells) model(state).data = cells[state];
  frame("wavefront", [first - 0.5, Math.max(last, first + 1) - 0.5], [-0.5, levels.at(-1) + height - 0.5]);
  const cell = width === 1 ? "A cell is one block" : `A cell is ${grouped(width)} steps of a level`;
  write("wavefront-note", `${cell}, in its worker's colour.${height > 1 ? ` One level in ${height} is shown.` : ""}`);
}

// A row's height is all of a worker's time. Computing fills it from below, and waiting lies on top of that.
function drawTimeline(view) {
  const { bin, rows, recoveries } = view.timeline;
  const end = largest([...rows.map((row) => row.until), ...recoveries], 0) || 1;
  const table = columns("left right bottom top xs computing active colour");
  rows.forEach((row, place) => {
    const bottom = place - 0.44, xs = [0], computing = [bottom], active = [bottom];
    for (let i = 0; i * bin < row.until; i++) {
      const from = i * bin, to = Math.min(from + bin, row.until);
      const level = (seconds) => bottom + 0.88 * Math.min(seconds / (to - from), 1);
      const busy = level(row.computing[i]), present = level(row.computing[i] + row.waiting[i]);
      xs.push(from, to);
      computing.push(busy, busy);
      active.push(present, present);
    }
    xs.push(row.until);
    computing.push(bottom);
    active.push(bottom);
    const right = row.employed && view.state !== "finished" ? row.until : end;  // What is not reported yet is not idle.
    append(table, { left: 0, right, bottom, top: bottom + 0.88, xs, computing, active, colour: colourOf(view, row.number) });
  });
  model("workers").data = table;
  model("recoveries").data = { x: recoveries };
  const every = Math.ceil(rows.length / 12);
  model("timeline y").ticker.ticks = rows.map((_, place) => place).filter((place) => place % every === 0);
  const margin = Math.max(3 - rows.length, 0) / 2;
  frame("timeline", [0, end], [-0.5 - margin, rows.length - 0.5 + margin]);
}

function drawLevels(view) {
  const { newton, corrections, k_max, rounding } = view, levels = [-0.6, k_max + 0.6];
  model("iterations").data = { ...newton, colour: Array.from(newton.worker, (worker) => colourOf(view, worker)) };
  frame("newton", levels, [0, Math.ceil(2.1 * largest(newton.mean, 1)) / 2]);
  model("corrections").data = { ...corrections, size: corrections.level.map(() => (k_max > 24 ? 3 : 6)) };
  const least = corrections.latest.reduce((a, b) => (b < a ? b : a), rounding[1] / 10);
  const decades = [Math.floor(Math.log10(least) + 0.01) - 0.3, Math.ceil(Math.log10(largest(corrections.largest, 1e-12))) + 0.3];
  frame("correction", levels, decades.map((decade) => 10 ** decade));
}

function drawSolution(view, picked) {
  const { x, components, stride, labels, are_means } = view.solution;
  const table = columns("xs ys colour dash"), key = [];
  picked.filter((component) => component in components).forEach((component, place) => {
    const colour = LINE_COLOURS[place], mark = document.createElement("i");
    components[component].forEach((ys, part) => append(table, { xs: x, ys, colour, dash: part ? "dashed" : "solid" }));
    mark.className = "line";
    mark.style.borderColor = colour;
    key.push(mark, `${labels?.[component / stride] ?? `y[${component}]`} `);
  });
  if (table.dash.includes("dashed")) key.push(" · imaginary parts dashed");
  if (are_means) key.push(" · means over the grid");
  if (stride > 1) key.push(` · one in ${stride} is kept`);
  if (view.resets.key) key.push(Object.assign(document.createElement("i"), { className: "reset" }), view.resets.key);
  model("resets").data = { x: view.resets.x };
  element("solution-key").replaceChildren(...key);
  model("components").data = table;
  model("solution x").axis_label = view.t_label;
  keepZoomFor("solution", view.t_label, picked.filter((component) => component in components));
}

function drawTries(view) {
  element("adaptive").hidden = !view.tries?.accepted.h.length;
  if (element("adaptive").hidden) return;
  for (const name in view.tries) model(name).data = view.tries[name];
  model("steps x").axis_label = view.t_label;
  keepZoomFor("steps", view.t_label);
}

function drawWords(view) {
  for (const id in view.words) write(id, view.words[id]);
  const percent = 100 * view.done, colours = view.colours;
  element("state").className = view.state;
  element("done").style.width = `${percent}%`;
  element("bar").ariaValueNow = percent.toFixed(0);
  element("run").style.setProperty("--workers", `linear-gradient(0deg, ${colours[0]} 50%, ${colours.at(-1)} 50%)`);
  element("run").style.setProperty("--large", view.k_max > 24 ? "420px" : "290px");
  document.title = `${view.state === "running" ? `${Math.floor(percent)} %` : view.words.state} · ${view.words.problem} · HBPC`;
}
