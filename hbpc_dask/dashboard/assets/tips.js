// What pointing at a figure tells: one text for each of the labels in figures.py.

const grouped = (number) => number.toLocaleString("en-US");
const short = (number) => String(Number(number.toPrecision(3)));
const sum = (values) => values.reduce((a, b) => a + b, 0);

function duration(seconds) {
  const [unit, size] = [["s", 1], ["ms", 1e-3], ["µs", 1e-6]].find(([, size]) => seconds >= size) ?? ["ns", 1e-9];
  return `${short(seconds / size)} ${unit}`;
}

function inputsOf(step, level, source) {
  const base = step === 0 ? "y0 as its base" : `base from (${step - 1}, ${source})`;
  return level === 0 ? `${base}; the predictor needs no stages` : `stages of (${step}, ${level - 1}), ${base}`;
}

const tips = {
  load: ({ view: { loads } }, _, i) => [`${i}, ${loads.address[i]}`, grouped(loads.members[i]), loads.busy[i].toFixed(2)],
  block({ view, grid }, renderer, index) {
    const state = renderer.split(" ")[0], data = model(state).data;
    const cell = data.cell[index], from = data.from[index], to = data.to[index], row = cell % grid.levels.length;
    const level = grid.levels[row], source = grid.sources[row], worker = grid.workers[cell];
    const address = view.timeline.rows.find((row) => row.number === worker)?.address ?? "gone";
    const known = worker >= 0 && state === "finished" && !Number.isNaN(grid.seconds[cell]);
    const mean = grid.timed[cell] ? "" : " on average", iterations = grid.iterations[cell];
    const general = level ? `stages of (n, ${level - 1}), base from (n − 1, ${source})` : `base from (n − 1, ${source})`;
    return [
      to - from === 1 ? `(${from}, ${level}), ${state}` : `(${from} … ${to - 1}, ${level}), ${state}`,
      worker < 0 ? "not known" : `${worker} (${address})`,
      to - from === 1 ? inputsOf(from, level, source) : general,
      known ? duration(grid.seconds[cell]) + mean : "–",
      known ? `${short(iterations)} iteration${iterations === 1 ? "" : "s"}${mean}` : "–",
    ];
  },

  worker({ view }, _, index) {
    const row = view.timeline.rows[index], all = model("workers").data.right[index];
    const computing = sum(row.computing), waiting = sum(row.waiting);
    const parts = [computing, waiting, Math.max(all - computing - waiting, 0)];
    return [
      `${row.number} (${row.address}), ${row.threads} thread${row.threads === 1 ? "" : "s"}`,
      row.employed ? row.levels : `no levels now; had ${row.levels}`,
      ...parts.map((seconds) => `${duration(seconds)}, ${Math.round((100 * seconds) / all)} %`),
    ];
  },

  newton({ view: { newton } }, _, i) {
    return [`${newton.level[i]}`, `${short(newton.mean[i])} a block, ${grouped(newton.total[i])} in all`, duration(newton.seconds[i])];
  },

  correction({ view: { corrections, rounding } }, _, i) {
    const size = (value) => (value < 1.01 * rounding[0] ? `under ${rounding[0]}` : value.toExponential(1));
    return [`${corrections.level[i]}`, size(corrections.latest[i]), size(corrections.largest[i])];
  },

  attempt({ view }, renderer, i) {
    const verdict = renderer.split(" ")[0], tries = view.tries[verdict];
    return [String(Number(tries.t[i].toPrecision(8))), `${tries.h[i].toExponential(2)}, ${verdict}`];
  },
};
