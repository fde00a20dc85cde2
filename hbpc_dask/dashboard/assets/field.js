// The pictures of a state's fields.

const FIELD_PLOTS = 2;

// The frame that the slider asks for. At its right end it follows the run.
function chosenFrame() {
  const slider = element("frame");
  return +slider.value < +slider.max ? +slider.value : -1;
}

function drawField(view) {
  const field = view.field;
  element("fields").hidden = !field;
  if (!field) return;
  const slider = element("frame"), follows = chosenFrame() < 0, last = Math.max(field.t.length - 1, 0);
  slider.max = last;
  if (follows) slider.value = last;
  const number = slider.value in field.pictures ? slider.value : Object.keys(field.pictures)[0];
  const { shape, fields } = field.pictures[number], [left, right, bottom, top] = field.box;
  element("frame-choice").hidden = !field.t.length;
  write("frame-time", field.t.length ? `t = ${Number(field.t[number].toPrecision(5))}` : "");
  write("field-note", field.note);
  for (let place = 0; place < FIELD_PLOTS; place++) {
    const select = element(`field-${place}-name`), name = `field ${place}`;
    element(`field-${place}`).hidden = place >= fields.length;
    if (place >= fields.length) continue;
    if (select.dataset.names !== JSON.stringify(field.names)) {
      select.dataset.names = JSON.stringify(field.names);
      select.replaceChildren(...field.names.map((text, k) => new Option(text, k, false, k === place)));
    }
    const values = fields[select.value], finite = values.filter(Number.isFinite);
    const high = largest(finite, finite[0] ?? 0), low = -largest(finite.map((x) => -x), -high);
    const margin = high > low ? 0 : 1e-3 * Math.abs(high) || 1;
    const image = Bokeh.require("core/util/ndarray").ndarray(values, { dtype: "float32", shape });
    model(`${name} colours`).setv({ low: low - margin, high: high + margin });
    model(`${name} image`).data = { image: [image], x: [left], y: [bottom], dw: [right - left], dh: [top - bottom] };
    frame(name, [left, right], [bottom, top]);
    model(`${name} x`).axis_label = field.labels[0];
    model(`${name} y`).axis_label = field.labels[1];
    const ratio = Math.min(Math.max((right - left) / (top - bottom), 0.6), 3);
    element(`field-${place}-plot`).style.maxWidth = field.t.length ? `${Math.round(145 + 250 * ratio)}px` : "";
  }
}
