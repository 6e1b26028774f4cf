// The rows of the timeline. Each gives its traces, its height and its y axis, for the `view` of a `recording`.
// Only what is in view is drawn, and no more points than there are pixels.

const MOST_MARKED = 250; // beats or windows in view, beyond which their marks would hide the line
const RATE_MARGIN_BPM = 20;
const MOST_SPECTRA = 400, MOST_LANES = 4;

const line = (x, y, colour, more = {}) => ({ x, y, mode: "lines", ...more, line: { color: colour, width: 1.4, ...more.line } });
const marks = (x, y, colour, symbol = "circle", size = 5) => (
  { x, y, mode: "markers", marker: { color: colour, symbol, size, line: { color: colour, width: symbol.endsWith("thin") ? 1.3 : 0 } } }
);

/** A line whose lone points show too. */
function dotted(x, y, colour, more) {
  const isMarked = (index) => x.length <= MOST_MARKED || !(Number.isFinite(y[index - 1]) || Number.isFinite(y[index + 1]));
  return [line(x, y, colour, more), marks(x.filter((_, index) => isMarked(index)), y.filter((_, index) => isMarked(index)), colour, "circle", 4)];
}

/** The area between `low` and `high`, broken where they are not known. */
function ribbon(x, low, high) {
  const outline = { x: [], y: [] };
  for (let first = 0; first < x.length; first++) {
    let end = first;
    while (Number.isFinite(low[end] + high[end])) end++;
    const run = indices(first, end), back = [...run].reverse();
    if (run.length) {
      outline.x = outline.x.concat([...run, ...back].map((index) => x[index]), null);
      outline.y = outline.y.concat(run.map((index) => low[index]), back.map((index) => high[index]), null);
    }
    first = end;
  }
  return { ...outline, mode: "lines", line: { width: 0 }, fill: "toself", fillcolor: tint(COLOURS.trusted, 0.22) };
}

/** Bands over a row's whole height. Their outline keeps a short one visible in a long recording. */
function bands(stretches, [start, end], colour, opacity) {
  const path = stretches
    .filter(([from, to]) => to >= start && from <= end)
    .map(([from, to]) => `M${Math.max(from, start)},0V1H${Math.min(to, end)}V0Z`).join("");
  const style = { fillcolor: tint(colour, opacity), fillrule: "nonzero", line: { color: tint(colour, opacity), width: 2 } };
  return path ? [{ type: "path", path, yref: "paper", ...style }] : [];
}

/** The indices of the rising `times` in view, and one more on each side. */
const inView = (times, [start, end]) => indices(Math.max(0, countBelow(times, start) - 1), Math.min(times.length, countBelow(times, end) + 1));

/** The samples in view; of more than fit, the lowest and the highest at each pixel. */
function envelope(recording, values, [start, end], width) {
  const first = Math.max(0, recording.sampleAt(start) - 1), last = Math.min(values.length, recording.sampleAt(end) + 2);
  const size = Math.ceil((last - first) / width);
  const kept = size <= 2 ? indices(first, last) : indices(first, last, size).flatMap((from) => {
    let [low, high] = [from, from];
    for (let index = from; index < Math.min(from + size, last); index++) {
      if (values[index] < values[low] || Number.isNaN(values[low])) low = index;
      if (values[index] > values[high] || Number.isNaN(values[high])) high = index;
    }
    return [Math.min(low, high), Math.max(low, high)];
  });
  return [kept.map((index) => recording.timeOf(index)), kept.map((index) => (Number.isNaN(recording.pulse[index]) ? NaN : values[index]))];
}

/** A range that holds the values with some room, and is at least so wide that a steady series looks steady. */
function roomy(values, least, otherwise) {
  const [low, high] = extent(values, otherwise), half = Math.max(least, 1.25 * (high - low)) / 2;
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

function trendRow(recording, view, height, least, name, low, high, second) {
  const shown = inView(recording.trendCentres, view), x = shown.map((index) => recording.trendCentres[index]);
  const column = (key) => shown.map((index) => recording.trends[index][key] ?? NaN);
  const doubtful = column(name).map((value, at) => (recording.trends[shown[at]].status === "ok" ? NaN : value));
  const traces = [
    ribbon(x, column(low), column(high)),
    line(x, column(second), COLOURS.trusted, { line: { dash: "dot" } }),
    ...dotted(x, column(name), COLOURS.trusted),
    marks(x, doubtful, COLOURS.caution, "circle", 7),
  ];
  const range = roomy([name, low, high, second].flatMap(column), least, [NaN, NaN]);
  return { height, traces, yaxis: Number.isFinite(range[0]) ? { range } : { visible: false } };
}

const ROWS = {
  tracking(recording, view) {
    const shapes = [...bands([view], view, COLOURS.trusted, 1), ...bands(recording.losses, view, COLOURS.caution, 1)];
    return { height: 18, traces: [], yaxis: { visible: false }, shapes };
  },

  events({ events }, [start, end], width) {
    const shown = events.filter((event) => event.end_s > start && event.start_s < end).sort((a, b) => a.start_s - b.start_s);
    const freeFrom = [];
    const lanes = shown.map((event) => {
      const free = freeFrom.findIndex((time) => time <= event.start_s + 1e-6);
      const lane = free < 0 ? Math.min(freeFrom.length, MOST_LANES - 1) : free;
      freeFrom[lane] = event.end_s;
      return lane;
    });
    const base = shown.map((event) => Math.max(event.start_s, start));
    const x = shown.map((event, index) => Math.min(event.end_s, end) - base[index]);
    const room = x.map((length) => Math.floor((length / (end - start)) * width / 7.5) - 1); // in characters
    const text = shown.map((event, index) => (room[index] < 2 ? "" : plain(`${event.event}. ${event.name}`.slice(0, room[index]))));
    const bars = {
      type: "bar", orientation: "h", base, x, y: lanes, text, width: 0.86, textposition: "inside", insidetextanchor: "start", textangle: 0,
      constraintext: "none", textfont: { size: 11, color: COLOURS.ink }, marker: { color: tint(COLOURS.blue, 0.16), line: { color: COLOURS.blue, width: 1 } },
    };
    const nLanes = Math.max(1, freeFrom.length);
    return { height: 10 + 20 * nLanes, traces: [bars], yaxis: { visible: false, range: [nLanes - 0.5, -0.5] }, shapes: [] };
  },

  waveform(recording, view, width, edits) {
    const [x, y] = envelope(recording, recording.pulse, view, width);
    const beats = inView(recording.beats.time_s, view).map((index) => recording.beats.time_s[index]);
    const dots = (times, ...style) => marks(times, times.map((time) => recording.pulseAt(time)), ...style);
    const edited = (action) => edits.filter((edit) => edit.action === action).map((edit) => edit.time_s);
    const traces = [
      line(x, y, COLOURS.withheld, { line: { width: 1 } }),
      line(x, y.map((value, index) => (recording.isTrusted(x[index]) ? value : NaN)), COLOURS.trusted, { line: { width: 1.2 } }),
      dots(beats.length <= MOST_MARKED ? beats : [], COLOURS.ink),
      dots(edited("remove"), COLOURS.edited, "x-thin", 11),
      dots(edited("add"), COLOURS.edited, "diamond", 10),
    ];
    const trusted = traces[1].y; // a wild stretch must not flatten the rest
    return { height: 110, traces, yaxis: { visible: false, range: roomy(trusted.some(Number.isFinite) ? trusted : y, 1e-12, [0, 1]) } };
  },

  rate({ windows, centres, spectra, band_bpm: band }, view) {
    const shown = inView(centres, view), x = shown.map((index) => centres[index]);
    const column = (name) => shown.map((index) => windows[name][index]);
    const rates = column("rate_bpm"), guesses = column("candidate_bpm").map((bpm, index) => (Number.isNaN(rates[index]) ? bpm : NaN));
    const [slowest, fastest] = extent(rates, band), [lowest] = extent(guesses, band);
    const range = [Math.max(Math.min(band[0], lowest - 2), slowest - RATE_MARGIN_BPM), Math.min(band[1], fastest + RATE_MARGIN_BPM)];
    const irregular = x.filter((_, index) => windows.irregular[shown[index]]);
    const traces = [
      ...(spectra ? [heatmap(spectra, view)] : []),
      ribbon(x, column("low_bpm"), column("high_bpm")),
      ...dotted(x, rates, COLOURS.trusted, { line: { width: 1.8 } }),
      marks(x, guesses, COLOURS.muted, "x-thin", x.length <= MOST_MARKED ? 5 : 2),
      marks(irregular, irregular.map(() => range[0] + 0.04 * (range[1] - range[0])), COLOURS.caution, "square", 6),
    ];
    return { height: 150, traces, yaxis: { range } };
  },

  confidence({ windows, centres, least_confidence: least }, view) {
    const shown = inView(centres, view), x = shown.map((index) => centres[index]), y = shown.map((index) => windows.confidence[index]);
    const traces = [
      line(view, [least, least], COLOURS.ink, { line: { width: 1, dash: "dash" } }),
      ...dotted(x, y, COLOURS.withheld),
      ...dotted(x, y.map((value, index) => (Number.isNaN(windows.rate_bpm[shown[index]]) ? NaN : value)), COLOURS.trusted),
    ];
    return { height: 72, traces, yaxis: { range: [-0.08, 1.08], tickvals: [0, least, 1] } };
  },

  intervals({ beats }, view) {
    const shown = inView(beats.time_s, view), x = shown.map((index) => beats.time_s[index]);
    const those = (isNormal) => shown.map((index) => (beats.is_normal[index] === isNormal ? beats.interval_ms[index] : NaN));
    const normal = those(1), reach = shown.map((index) => 1000 * Math.hypot(beats.sd_s[index], beats.sd_s[index - 1]));
    const traces = [
      ribbon(x, normal.map((ms, index) => ms - reach[index]), normal.map((ms, index) => ms + reach[index])),
      ...dotted(x, normal, COLOURS.trusted, { line: { width: 1 } }),
      marks(x, those(0), COLOURS.muted, "x-thin", 6),
    ];
    return { height: 100, traces, yaxis: { range: roomy([...normal, ...those(0)], 120, [700, 1000]) } };
  },

  "trend-rate": (recording, view) => trendRow(recording, view, 80, 10, "rate_bpm", "low_bpm", "high_bpm"),
  "trend-hrv": (recording, view) => trendRow(recording, view, 90, 20, "rmssd_ms", "rmssd_low_ms", "rmssd_high_ms", "sdnn_ms"),
  "trend-breathing": (recording, view) => trendRow(recording, view, 70, 6, "breathing_per_min"),

  noise: (recording, view, width) => ({ height: 100, traces: [line(...envelope(recording, recording.noise, view, width), COLOURS.blue, { line: { width: 1 } })] }),
};

/** The spectrogram. Where its columns are too many, neighbours are averaged. */
function heatmap({ time_s: times, rate_bpm: rates, level }, view) {
  const shown = inView(times, view), size = Math.ceil(shown.length / MOST_SPECTRA);
  const groups = indices(0, shown.length, size).map((first) => shown.slice(first, first + size));
  const mean = (group, value) => group.reduce((sum, index) => sum + value(index), 0) / group.length;
  return {
    type: "heatmap", x: groups.map((group) => mean(group, (index) => times[index])), y: [...rates],
    z: [...rates].map((_, rate) => groups.map((group) => mean(group, (index) => level[index * rates.length + rate]))),
    zmin: 0, zmax: 255, zsmooth: "best", showscale: false, colorscale: [[0, "#ffffff"], [0.5, "#e9f0fb"], [1, "#a9c5ef"]],
  };
}
