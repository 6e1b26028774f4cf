// One face's timeline: rows on one axis of time, which zoom together, and the words for any moment.

const MARGIN = { l: 40, r: 12 }; // pixels beside every row's plot, so that all line up
const LEAST_VIEW_S = 1, EDITING_VIEW_S = 20;
const CLICK_PX = 6, LEAST_PX_PER_S = 12, THUMBNAIL_PX = 54, TICK_PX = 75;
const TICKS_S = [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600];
const MINUTES_FROM_S = 300; // a recording that ends later has its time in minutes and seconds
const TOOL_HINTS = {
  remove: "Click on a beat of the waveform to remove it.",
  add: "Click on the waveform where a beat is missing.",
  strike: "Drag across a stretch to leave it out.",
};

const minutes = (time) => `${Math.floor(time / 60)}:${String(+(time % 60).toFixed(1)).replace(/^\d(?!\d)/, "0$&")}`;

/** The data of `timeline.py`, and what it says of any time. */
class Recording {
  constructor(data) {
    Object.assign(this, data);
    const [start, end] = this.span_s, edges = [start, ...this.trusted_s.flat(), end];
    this.step = (end - start) / this.pulse.length;
    this.centres = this.windows.start_s.map((from, index) => (from + this.windows.end_s[index]) / 2);
    this.trendCentres = this.trends.map((span) => (span.start_s + span.end_s) / 2);
    this.trustedEdges = edges.slice(1, -1);
    this.withheld = indices(0, edges.length, 2).map((index) => edges.slice(index, index + 2)).filter(([from, to]) => to - from > 1);
  }

  sampleAt = (time) => Math.floor((time - this.span_s[0]) / this.step + 1e-6);
  timeOf = (sample) => this.span_s[0] + sample * this.step;
  isTrusted = (time) => countBelow(this.trustedEdges, time + 1e-6) % 2 === 1;
  lossAt = (time, reach = 0) => this.losses.find(([from, to]) => from - reach <= time && time < to + reach);

  pulseAt(time) {
    const before = this.sampleAt(time), [first, second] = this.pulse.subarray(before, before + 2);
    return first + ((second ?? first) - first) * ((time - this.timeOf(before)) / this.step);
  }

  /** The top of the parabola through a peak within `reach`, or else `time` itself. */
  peakNear(time, reach) {
    for (let sample = this.sampleAt(time - reach) + 1; sample <= this.sampleAt(time + reach); sample++) {
      const [before, top, after] = [-1, 0, 1].map((offset) => this.pulse[sample + offset]);
      if (top > before && top >= after) return this.timeOf(sample + (before - after) / (2 * (before - 2 * top + after)));
    }
    return time;
  }

  /** The lines of the readout. A loss within `reach` counts, since it may be thinner than a pixel. */
  describe(time, reach) {
    const { windows, beats } = this, index = nearest(this.centres, time), loss = this.lossAt(time) ?? this.lossAt(time, reach);
    const of = (name) => windows[name][index], facts = [];
    let [rate, why] = ["no window lies here", ""];
    if (of("start_s") <= time && time <= of("end_s")) {
      const interval = Number.isNaN(of("low_bpm")) ? "" : ` (95 % interval: ${fixed(of("low_bpm"))} to ${fixed(of("high_bpm"))})`;
      rate = Number.isNaN(of("rate_bpm")) ? "rate withheld" : `${fixed(of("rate_bpm"))} bpm${interval}`;
      why = this.reasons[of("reason")] ?? "";
      if (why && Number.isFinite(of("candidate_bpm"))) facts.push(`Best guess ${fixed(of("candidate_bpm"))} bpm`);
      facts.push(`Confidence ${fixed(of("confidence"), 2)}`, of("irregular") ? "Irregular rhythm" : "");
    }
    const beat = nearest(beats.time_s, time);
    if (this.isTrusted(time) && Number.isFinite(beats.interval_ms[beat])) {
      facts.push(`Beat at ${fixed(beats.time_s[beat], 2)} s, ${fixed(beats.interval_ms[beat], 0)} ms after the last${beats.is_normal[beat] ? "" : " (left out of HRV)"}`);
    }
    if (Number.isFinite(this.pulseAt(time))) facts.push(`Waveform ${this.pulseAt(time).toPrecision(2)}`);
    const events = this.events.filter((event) => event.start_s <= time && time < event.end_s);
    facts.push(...events.slice(0, MOST_LANES).map((event) => `Event ${event.event}${event.name && `: ${event.name}`}`));
    const clock = this.span_s[1] > MINUTES_FROM_S ? ` (${minutes(Math.floor(time))})` : "";
    return [
      `${fixed(time, 2)} s${clock}: ${rate}`,
      [loss && `Lost from ${fixed(loss[0])} to ${fixed(loss[1])} s. ${loss[2]}`, why].filter(Boolean).join(" "),
      facts.filter(Boolean).join(" · "),
      this.describeTrend(time),
    ];
  }

  describeTrend(time) {
    const span = this.trends[nearest(this.trendCentres, time)];
    if (!span || time < span.start_s || time > span.end_s) return "";
    const parts = span.rate_bpm === undefined ? [`withheld. ${span.reason}`] : [
      `${fixed(span.rate_bpm)} bpm${span.status === "ok" ? "" : " (doubtful)"}`,
      span.rmssd_ms === undefined ? span.variability_reason : `RMSSD ${fixed(span.rmssd_ms, 0)} ms · SDNN ${fixed(span.sdnn_ms, 0)} ms`,
      span.breathing_reason ?? `${fixed(span.breathing_per_min)} breaths a minute`,
    ];
    return `Trend of ${fixed(span.start_s, 0)} to ${fixed(span.end_s, 0)} s: ${parts.join(" · ")}`;
  }
}

class Timeline {
  constructor(article, face, recording) {
    Object.assign(this, { article, recording, view: recording.span_s, time: recording.span_s[0], tool: null });
    this.corrections = new Corrections(article, face, recording, () => this.draw());
    for (const holder of article.querySelectorAll(".plot")) {
      if (holder.parentElement.dataset.row === "tracking" && recording.thumbnails.length) holder.append(make("div", { className: "thumbnails" }));
      holder.append(make("div"));
      this.follow(holder);
      keepDrawn(holder, () => this.drawRow(holder));
    }
    article.addEventListener("click", ({ target }) => this.press(target.dataset));
    article.querySelector(".stack").onkeydown = (event) => this.type(event);
    this.say(["", "Point at the timeline, or touch it, to read the values of a moment and why any rate was withheld."]);
  }

  // Drawing

  draw() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => {
      for (const holder of this.article.querySelectorAll(".plot")) if (holder.clientWidth) this.drawRow(holder);
    });
  }

  drawRow(holder) {
    const { recording, view, corrections: { edits } } = this, { row: name, axis } = holder.parentElement.dataset;
    const width = holder.clientWidth - MARGIN.l - MARGIN.r, hasAxis = axis !== undefined;
    const { height, traces, yaxis, shapes } = ROWS[name](recording, view, width, edits);
    const struck = edits.filter((edit) => edit.action === "strike").map((edit) => [edit.time_s, edit.end_s]);
    const below = hasAxis ? 38 : 0;
    plot(holder.lastElementChild, traces.length ? traces : [line([], [], COLOURS.ink)], {
      height: height + below, margin: { ...MARGIN, t: 4, b: 4 + below, autoexpand: false },
      xaxis: { ...AXIS, ...this.ticks(width), range: [...view], showticklabels: hasAxis, ...(hasAxis ? {} : { title: {} }) },
      yaxis: { ...AXIS, nticks: 4, ...yaxis },
      shapes: shapes ?? [...bands(recording.withheld, view, COLOURS.withheld, 0.22), ...bands(struck, view, COLOURS.edited, 0.22)],
    });
    if (holder.children.length > 1) this.drawThumbnails(holder.firstElementChild, width);
  }

  ticks(width) {
    const [start, end] = this.view, isLong = this.recording.span_s[1] > MINUTES_FROM_S;
    const step = TICKS_S.find((one) => (one / (end - start)) * width >= TICK_PX / 1.5) ?? end - start;
    const tickvals = indices(Math.ceil(start / step), Math.floor(end / step + 1e-9) + 1).map((count) => +(count * step).toFixed(1));
    const title = { text: isLong ? "Time (minutes:seconds)" : "Time (s)", standoff: 4, font: AXIS.tickfont };
    return { type: "linear", tickvals, ticktext: tickvals.map(isLong ? minutes : String), tickangle: 0, title };
  }

  /** As many as fit, each over its own moment. A pale one shows where the face had been. */
  drawThumbnails(strip, width) {
    const { recording, view: [start, end] } = this, images = [];
    let freeFrom = MARGIN.l - THUMBNAIL_PX;
    recording.thumbnails_s.forEach((time, index) => {
      const left = MARGIN.l + ((time - start) / (end - start)) * width;
      if (time < start || left < freeFrom || left > MARGIN.l + width + MARGIN.r - THUMBNAIL_PX / 2) return;
      images.push(make("img", { src: recording.thumbnails[index], alt: "", className: recording.lossAt(time) ? "lost" : "", style: `left: ${left}px` }));
      freeFrom = left + THUMBNAIL_PX;
    });
    strip.replaceChildren(...images);
  }

  /** Mark a moment on every row, or a stretch up to `other`. */
  mark(time, other = time) {
    const [start, end] = this.view, share = (one) => `(100% - ${MARGIN.l + MARGIN.r}px) * ${one / (end - start)}`;
    const colour = this.tool === "strike" ? COLOURS.edited : COLOURS.blue, { style } = this.article;
    style.setProperty("--left", `calc(${MARGIN.l}px + ${share(Math.min(time, other) - start)})`);
    style.setProperty("--width", time < start || time > end ? "0" : `calc(1px + ${share(Math.abs(other - time))})`);
    style.setProperty("--shade", time === other ? COLOURS.ink : tint(colour, 0.2));
  }

  // Reading

  read(time, reach = 0, news = "") {
    const { thumbnails, thumbnails_s: times } = this.recording, figure = this.article.querySelector(".readout figure");
    this.time = time;
    this.mark(time);
    this.say(this.recording.describe(time, reach), news);
    figure.hidden = !thumbnails.length;
    if (!thumbnails.length) return;
    const index = nearest(times, time);
    figure.firstElementChild.src = thumbnails[index];
    figure.lastElementChild.textContent = `at ${fixed(times[index])} s`;
  }

  say([heading, ...lines], news = "") {
    const paragraphs = [
      make("p", { textContent: news || (TOOL_HINTS[this.tool] ?? ""), className: "edited" }),
      make("p", { textContent: heading, style: "font-weight: 650" }),
      ...lines.map((text, index) => make("p", { textContent: text, className: index ? "muted" : "" })),
    ];
    this.article.querySelector(".readout [role=status]").replaceChildren(...paragraphs.filter((one) => one.textContent));
  }

  // Answering the pointer, the buttons and the keys

  /** Show so many seconds around a moment, as far as the recording allows. */
  show(middle, length) {
    const [first, last] = this.recording.span_s;
    length = Math.min(Math.max(length, LEAST_VIEW_S), last - first);
    const start = clamp(middle - length / 2, first, last - length);
    this.view = [start, start + length];
    this.mark(this.time);
    this.draw();
  }

  follow(holder) {
    const pixelsPerS = () => (holder.clientWidth - MARGIN.l - MARGIN.r) / (this.view[1] - this.view[0]);
    const timeAt = ({ clientX }) => clamp(this.view[0] + (clientX - holder.getBoundingClientRect().left - MARGIN.l) / pixelsPerS(), ...this.view);
    let from; // the time at which the pointer went down
    const isDrag = (time) => from !== undefined && Math.abs(time - from) * pixelsPerS() > CLICK_PX;
    holder.onpointerdown = (event) => {
      if (event.button) return;
      from = timeAt(event);
      holder.setPointerCapture(event.pointerId);
    };
    holder.onpointermove = (event) => {
      const time = timeAt(event);
      this.read(time, 2 / pixelsPerS());
      if (isDrag(time)) this.mark(from, time);
    };
    holder.onpointerup = (event) => {
      const time = timeAt(event);
      if (isDrag(time)) this.drag(Math.min(from, time), Math.max(from, time));
      else if (from !== undefined) this.click(time, pixelsPerS());
      from = undefined;
    };
    holder.onpointercancel = () => {
      from = undefined;
      this.mark(this.time);
    };
    holder.ondblclick = () => this.tool || this.press({ view: "all" });
    holder.onwheel = (event) => {
      const [start, end] = this.view, time = timeAt(event), scale = Math.exp(clamp(event.deltaY, -50, 50) / 150);
      if (event.ctrlKey) this.show(time + ((start + end) / 2 - time) * scale, (end - start) * scale);
      else if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.show((start + end) / 2 + event.deltaX / pixelsPerS(), end - start);
      else return;
      event.preventDefault();
    };
  }

  drag(start, end) {
    if (this.tool === "strike") return this.read(end, 0, this.corrections.strike(start, end));
    this.show((start + end) / 2, end - start);
    this.read((start + end) / 2);
  }

  click(time, pixelsPerS) {
    const { tool, corrections } = this;
    if (tool !== "remove" && tool !== "add") return this.read(time, 2 / pixelsPerS);
    if (pixelsPerS >= LEAST_PX_PER_S) return this.read(time, 0, corrections[tool](time, CLICK_PX / pixelsPerS));
    this.show(time, Math.min(EDITING_VIEW_S, (pixelsPerS * (this.view[1] - this.view[0])) / (3 * LEAST_PX_PER_S)));
    this.read(time, 0, "Zoomed in, so that single beats show. Click again.");
  }

  press({ view, tool, zoom }) {
    const [start, end] = this.view, length = end - start, middle = (start + end) / 2;
    const focus = start < this.time && this.time < end ? this.time : middle;
    const views = {
      earlier: [middle - length / 2, length], later: [middle + length / 2, length],
      in: [focus, length / 3], out: [middle, length * 3], all: [middle, Infinity],
    };
    if (view) this.show(...views[view]);
    if (tool) {
      this.tool = this.tool === tool ? null : tool;
      for (const button of this.article.querySelectorAll("[data-tool]")) button.ariaPressed = button.dataset.tool === this.tool;
      this.read(this.time);
    }
    if (zoom) {
      const [from, to] = zoom.split(" ").map(Number);
      this.show((from + to) / 2, 1.2 * (to - from) + EDITING_VIEW_S);
      this.read((from + to) / 2);
      this.article.querySelector(".timeline").scrollIntoView();
    }
  }

  type(event) {
    const length = this.view[1] - this.view[0], step = { ArrowLeft: -1, ArrowRight: 1 }[event.key] * length / 100;
    const view = { "+": "in", "=": "in", "-": "out", Home: "all" }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(step || view || event.key === "Enter")) return;
    event.preventDefault();
    if (view) return this.press({ view });
    if (!step) return this.click(this.time, event.target.querySelector(".plot").clientWidth / length);
    const time = clamp(this.time + step, ...this.recording.span_s);
    if (time < this.view[0] || time > this.view[1]) this.show(time, length);
    this.read(time);
  }
}

/** An hour has thousands of windows, so their rows are made only when the table is opened. */
function listWindows(details, { windows, reasons }) {
  const body = details.querySelector("tbody");
  const fill = () => body.children.length || windows.start_s.forEach((start, index) => {
    const of = (name, digits) => fixed(windows[name][index], digits);
    const interval = Number.isNaN(windows.low_bpm[index]) ? "–" : `${of("low_bpm")} to ${of("high_bpm")}`;
    const cells = [`${fixed(start)} to ${of("end_s")}`, of("rate_bpm"), of("candidate_bpm"), interval, of("confidence", 2), windows.irregular[index] ? "Yes" : ""];
    const row = body.appendChild(make("tr"));
    row.append(...cells.map((textContent) => make("td", { textContent })), make("td", { className: "text", textContent: reasons[windows.reason[index]] }));
  });
  details.ontoggle = fill;
  addEventListener("paper", fill);
}
