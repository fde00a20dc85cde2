// The pictures of a state's fields.

const FIELD_PLOTS = 2;

// The frame that the user picked, or null to follow the run. It keeps its picture, which the run may drop later.
let pickedFrame = null;

function pickFrame() {
  const slider = element("frame"), number = +slider.value;
  pickedFrame = number < +slider.max ? { number, t: shown.view.field.t[number], picture: null } : null;
}

const frameQuery = () => (pickedFrame ? { frame: pickedFrame.number, time: pickedFrame.t } : {});

// Its number among the view's frames, its time and its picture.
function frameToDraw({ t, pictures }) {
  const wanted = pickedFrame?.number ?? t.length - 1, number = wanted in pictures ? wanted : +Object.keys(pictures)[0];
  const sent = { number, t: t[number], picture: pictures[number] };
  return pickedFrame ? Object.assign(pickedFrame, pickedFrame.picture ? { number } : sent) : sent;
}

function drawField(view) {
  const field = view.field;
  element("fields").hidden = !field;
  if (!field) return;
  const { number, t, picture: { shape, fields } } = frameToDraw(field), [left, right, bottom, top] = field.box;
  Object.assign(element("frame"), { max: Math.max(field.t.length - 1, 0), value: number });
  element("frame-choice").hidden = !field.t.length;
  write("frame-time", field.t.length ? `t = ${Number(t.toPrecision(5))}` : "");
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
    element(`field-${place}`).classList.toggle("to-scale", field.t.length > 0);
    element(`field-${place}`).style.setProperty("--ratio", ratio);
  }
}
