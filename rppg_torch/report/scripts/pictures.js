// A face's figures that have no axis of time: the values of its regions over its portrait, and the cost's terms.

const RISING = ["#14245c", "#2563c9", "#5cc8f2", "#f2fdff"], TWO_WAY = ["#2563c9", "#ffffff", "#7d5636"];
const OUTLIERS = 0.05; // the share of the regions that may lie past an end of a scale
const LEAST_LAG_MS = 20; // of its scale, so that an even pulse looks even

function largest(values) {
  const known = [...values].filter(Number.isFinite).sort((a, b) => a - b);
  return known[Math.round((1 - OUTLIERS) * (known.length - 1))] ?? 0;
}

/** Each map's outlines, values, the ends of its scale, and its colours. */
const MAPS = {
  share({ regions }) {
    const weights = [...(regions.weight ?? [])].map((weight) => Math.abs(weight) || 0), total = weights.reduce((a, b) => a + b, 0);
    if (weights.length < 2 || !total) return [regions];
    const percent = weights.map((weight) => (100 * weight) / total);
    return [regions, percent, [0, extent(percent)[1]], RISING];
  },
  amplitude: ({ maps }) => [maps, maps.amplitude_percent, [0, largest(maps.amplitude_percent) || 1], RISING],
  lag({ maps }) {
    const reach = Math.max(largest(maps.lag_ms.map(Math.abs)), LEAST_LAG_MS);
    return [maps, maps.lag_ms, [-reach, reach], TWO_WAY];
  },
  snr: ({ maps }) => [maps, maps.snr_db, [-largest(maps.snr_db.map((db) => -db)), extent(maps.snr_db)[1]], RISING],
};

function drawMap(figure, recording) {
  const [{ points, n_corners: nCorners }, values, [low, high] = [], ramp] = MAPS[figure.dataset.map](recording);
  const add = (parent, tag, attributes = {}) => {
    const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
    Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
    return element;
  };
  const { portrait } = recording, [[left, right], [top, bottom]] = [0, 1].map((axis) => extent(points.filter((_, index) => index % 2 === axis), [0, 1]));
  const box = portrait ? [0, 0, portrait.shape[1], portrait.shape[0]] : [left, top, right - left, bottom - top];
  const svg = add(figure, "svg", { viewBox: box.join(" "), role: "img", "aria-label": figure.querySelector("b").textContent });
  if (portrait) add(svg, "image", { href: portrait.source, width: box[2], height: box[3] });
  indices(0, points.length, 2 * nCorners).forEach((first, region) => {
    const outline = { points: points.subarray(first, first + 2 * nCorners).join(" ") };
    if (!values) return add(svg, "polygon", { ...outline, fill: "none", stroke: RISING[2], "stroke-width": box[2] / 200 });
    if (!Number.isFinite(values[region])) return;
    const share = clamp((values[region] - low) / (high - low || 1), 0, 1), place = Math.min(share * (ramp.length - 1), ramp.length - 1.001);
    const fill = `color-mix(in srgb, ${ramp[Math.floor(place)]}, ${ramp[Math.floor(place) + 1]} ${100 * (place % 1)}%)`;
    const opacity = 0.8 * (figure.dataset.map === "share" ? Math.sqrt(share) : 1);
    add(add(svg, "polygon", { ...outline, style: `fill: ${fill}`, opacity, "shape-rendering": "crispEdges" }), "title").textContent = +values[region].toPrecision(2);
  });
  const scale = make("div", { className: "scale", hidden: !values, style: `--ramp: linear-gradient(to right, ${ramp})` });
  if (values) scale.append(...[low, high].map((end) => make("span", { textContent: +end.toPrecision(2) })));
  figure.prepend(svg, scale);
}

/** Each term's change from its first value, since the terms' own sizes differ by orders of magnitude. */
function drawCosts(element, { costs }) {
  const changes = costs.map(([name, values]) => [name, [...values].map((value) => value - values[0])]);
  const sum = changes[0][1].map((_, index) => changes.reduce((total, [, change]) => total + change[index], 0));
  const biggest = extent(changes.flatMap(([, change]) => change.map(Math.abs)), [0, 0])[1] || 1;
  const decade = 10 ** Math.floor(Math.log10(biggest)), squeeze = (change) => Math.asinh(change / (decade / 100));
  const ticks = [-1, -0.1, -0.01, 0, 0.01, 0.1, 1].map((share) => +(share * decade).toPrecision(1));
  const trace = (name, change, style) => ({
    y: change.map(squeeze), text: change.map((one) => one.toPrecision(3)), name: plain(name), mode: "lines", line: style, hoverinfo: "name+text",
  });
  const traces = changes.map(([name, change], index) => (
    trace(name, change, { color: RISING[index % 3], dash: ["solid", "dash", "dot", "dashdot"][Math.floor(index / 3) % 4], width: 1.5 })
  ));
  plot(element, [...traces, trace("sum", sum, { color: COLOURS.ink, width: 3.5 })], {
    height: 300, margin: { l: 60, r: 10, t: 10, b: 45 }, showlegend: true,
    xaxis: { ...AXIS, title: { text: "Iteration" }, dtick: Math.ceil(sum.length / 8) },
    yaxis: { ...AXIS, title: { text: "Change in cost" }, tickvals: ticks.map(squeeze), ticktext: ticks.map(String) },
  }, false);
}
