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

// Each pixel takes the value of its column's and its row's point.
function imageOf(values, width, columns, rows) {
  const pixels = new Float32Array(rows.length * columns.length);
  let pixel = 0;
  for (const row of rows) for (const column of columns) pixels[pixel++] = values[row * width + column];
  return Bokeh.require("core/util/ndarray").ndarray(pixels, { dtype: "float32", shape: [rows.length, columns.length] });
}

function drawField(view) {
  const field = view.field;
  element("fields").hidden = !field;
  if (!field) return;
  const { number, t, picture: { width, fields } } = frameToDraw(field), [across, up] = field.axes;
  const [left, right] = across.ends, [bottom, top] = up.ends;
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
    const image = imageOf(values, width, across.points, up.points);
    model(`${name} colours`).setv({ low: low - margin, high: high + margin });
    model(`${name} image`).data = { image: [image], x: [left], y: [bottom], dw: [right - left], dh: [top - bottom] };
    frame(name, [left, right], [bottom, top]);
    nameAxis(`${name} x`, across.label);
    nameAxis(`${name} y`, up.label);
    const ratio = Math.min(Math.max((right - left) / (top - bottom), 0.6), 3);
    element(`field-${place}`).classList.toggle("to-scale", field.t.length > 0);
    element(`field-${place}`).style.setProperty("--ratio", ratio);
  }
}
