// What the plots share: their data, their colours and their style. The files of this folder are joined into
// one script, in the order that `page.py` gives. Text reaches the page only by `textContent` or `plain`.

const ARRAYS = { float32: Float32Array, float64: Float64Array, uint8: Uint8Array };
const COLOURS = Object.fromEntries(
  ["ink", "muted", "rule", "trusted", "withheld", "caution", "edited", "blue"]
    .map((name) => [name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim()]),
);
const AXIS = { gridcolor: COLOURS.rule, zeroline: false, ticks: "", fixedrange: true, tickfont: { size: 11, color: COLOURS.muted } };

/** The data in a script element, with each array that `timeline.py` packed as a typed array. */
function unpack(script) {
  return JSON.parse(script.textContent, (_, value) => {
    if (typeof value?.base64 !== "string") return value;
    const text = atob(value.base64), bytes = new Uint8Array(text.length);
    for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
    return new ARRAYS[value.type](bytes.buffer);
  });
}

/** Plotly takes a label for markup, so a user's words are escaped. */
const plain = (text) => String(text).replace(/[&<>%$]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const fixed = (value, digits = 1) => (Number.isFinite(value) ? value.toFixed(digits) : "–");
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const tint = (colour, opacity) => `rgba(${[1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16))},${opacity})`;
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
const indices = (first, end, step = 1) => Array.from({ length: Math.max(0, Math.ceil((end - first) / step)) }, (_, n) => first + n * step);

/** The least and the greatest of the values that are known, or else `otherwise`. */
function extent(values, otherwise) {
  const known = values.filter(Number.isFinite);
  return known.length ? [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))] : otherwise;
}

/** The number of the rising `values` that lie below `value`. */
function countBelow(values, value) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The index of the nearest of the rising `values`; -1 if there are none. */
function nearest(values, value) {
  const after = Math.min(countBelow(values, value), values.length - 1);
  return after > 0 && value - values[after - 1] < values[after] - value ? after - 1 : after;
}

/** Draw at the element's present width. With `isStatic`, the page itself answers the pointer. */
function plot(element, traces, layout, isStatic = true) {
  const style = {
    width: element.clientWidth, showlegend: false, paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: COLOURS.ink },
  };
  Plotly.react(element, traces, { ...style, ...layout }, { staticPlot: isStatic, displayModeBar: false });
}

/** Call `draw` now, when the element's width changes, and for the paper. */
function keepDrawn(element, draw) {
  let width;
  const check = () => {
    if (element.clientWidth !== width && (width = element.clientWidth)) draw();
  };
  check();
  new ResizeObserver(() => requestAnimationFrame(check)).observe(element);
  addEventListener("paper", check);
}
