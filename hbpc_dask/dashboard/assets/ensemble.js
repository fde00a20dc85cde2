// Putting an ensemble's view into its figures, which are made when the first one is shown.

let ensembleFigures = null;

function drawEnsemble(view) {
  ensembleFigures ??= embed("ensemble-figures");
  ensembleFigures.then(() => {
    if (shown.view !== view) return;
    const { busy } = view.loads, worker = busy.map((_, number) => number);
    model("loads").data = { worker, busy, colour: worker.map((number) => colourOf(view, number)) };
    frame("load", [-0.6, Math.max(busy.length, 1) - 0.4], [0, Math.ceil(largest(busy, 1))]);
    drawSpread(view);
  });
}

function drawSpread({ spread, x, t_label, labels }) {
  const select = element("component"), components = Object.keys(spread);
  if (select.dataset.options !== String(labels)) {
    select.dataset.options = labels;
    select.replaceChildren(...components.map((component, k) => new Option(labels[k], component)));
  }
  const { band, bins } = spread[select.value];
  element("band-plot").hidden = !band.median.length;
  element("bins-plot").hidden = !bins.top.length;
  if (band.median.length) model("quantiles").data = { x, ...band };
  if (bins.top.length) model("bins").data = bins;
  model("band x").axis_label = t_label;
  for (const axis of ["band y", "histogram x"]) nameAxis(axis, labels[select.selectedIndex]);
  keepZoomFor("band", select.value);
}
