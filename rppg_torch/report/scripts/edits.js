// A person's corrections to one face's beats. They start as those that the result already has, so the table
// that is saved always leads from a new fit to the latest state. `inputs/edits.py` reads it.

const EDITS_FORMAT = 1;
const THEN = "It is listed under the timeline, and counts once you save the edits and run again.";
const PEAK_REACH_S = 0.08; // a new beat goes onto a peak of the waveform that is this near
const allCorrections = [];
let hasUnsavedEdits = false;

class Corrections {
  constructor(article, face, recording, onChange) {
    Object.assign(this, { face, recording, onChange, edits: [...recording.edits] });
    [this.section, this.save] = [".corrections", "[data-save]"].map((part) => article.querySelector(part));
    this.save?.addEventListener("click", saveEdits);
    allCorrections.push(this);
    this.list();
  }

  /** The beats as they will be after a new fit, struck out or not. */
  beats() {
    const isUndone = (action) => (edit) => edit.action === action && !this.edits.includes(edit);
    const isNew = (action) => (edit) => edit.action === action && !this.recording.edits.includes(edit);
    const times = (ofNew, ofUndone) => [...this.edits.filter(isNew(ofNew)), ...this.recording.edits.filter(isUndone(ofUndone))].map((edit) => edit.time_s);
    const gone = times("remove", "add");
    const kept = [...this.recording.beats.time_s].filter((time) => !gone.some((one) => Math.abs(one - time) < 1e-3));
    return [...kept, ...times("add", "remove")].sort((a, b) => a - b);
  }

  // Each of these three says what it did, or why it did not.

  remove(time, reach) {
    const beats = this.beats(), beat = beats[nearest(beats, time)];
    if (!(Math.abs(beat - time) <= Math.max(reach, this.recording.same_beat_s))) return "No beat is there. Click on a dot of the waveform.";
    const added = this.edits.find((edit) => edit.action === "add" && Math.abs(edit.time_s - beat) < 1e-3);
    this.change(added ? this.edits.filter((edit) => edit !== added) : [...this.edits, { action: "remove", time_s: beat }]);
    return `Removed the beat at ${fixed(beat, 2)} s. ${THEN}`;
  }

  add(pointed) {
    const time = this.recording.peakNear(pointed, PEAK_REACH_S), beats = this.beats();
    const margin = 1e-3, least = this.recording.same_beat_s + margin; // for the rounding of the saved times
    const isSafe = [-margin, margin + this.recording.step].every((offset) => this.recording.isTrusted(time + offset));
    if (!isSafe) return "A beat counts only where the waveform is green.";
    if (Math.abs(beats[nearest(beats, time)] - time) < least) return "A beat is already there. To move it, remove it first.";
    this.change([...this.edits, { action: "add", time_s: time }]);
    return `Added a beat at ${fixed(time, 2)} s. ${THEN}`;
  }

  strike(start, end) {
    if (end - start < 0.01) return "Drag across the stretch to strike it out.";
    this.change([...this.edits, { action: "strike", time_s: start, end_s: end }]);
    return `Struck out ${fixed(start, 2)} to ${fixed(end, 2)} s. ${THEN}`;
  }

  undo(edit) {
    // A beat cannot come back beside one that was added in its place.
    const isInTheWay = (one) => edit.action === "remove" && one.action === "add" && Math.abs(one.time_s - edit.time_s) <= this.recording.same_beat_s;
    this.change(this.edits.filter((one) => one !== edit && !isInTheWay(one)));
  }

  change(edits) {
    this.edits = edits.sort((a, b) => a.time_s - b.time_s);
    hasUnsavedEdits = true;
    this.list();
    this.onChange();
  }

  list() {
    this.section.hidden &&= !this.edits.length;
    if (this.save) this.save.disabled = this.section.hidden;
    this.section.querySelector("ul").replaceChildren(...this.edits.map((edit) => {
      const words = { remove: "Remove the beat at", add: "Add a beat at", strike: "Strike out" }[edit.action];
      const until = edit.action === "strike" ? ` to ${fixed(edit.end_s, 2)}` : "";
      const state = this.recording.edits.includes(edit) ? "applied" : "not yet applied";
      const item = make("li", { textContent: `${words} ${fixed(edit.time_s, 2)}${until} s (${state}) ` });
      item.append(make("button", { className: "link", textContent: "Undo", onclick: () => this.undo(edit) }));
      return item;
    }));
  }
}

/** One table for all faces. It holds only our own words and numbers. */
function saveEdits() {
  const rows = allCorrections.flatMap(({ edits, face }) => (
    edits.map((edit) => [edit.action, edit.time_s.toFixed(3), edit.end_s?.toFixed(3) ?? "", face, EDITS_FORMAT])
  ));
  const table = ["action,time_s,end_s,face,format", ...rows, ""].join("\n");
  const isOfStudy = document.getElementById("no-plotly"), stem = document.title.replace(/[^\p{L}\p{N}@-]+/gu, "_");
  const download = isOfStudy ? `${stem}_edits.csv` : "edits.csv";
  make("a", { href: URL.createObjectURL(new Blob([table], { type: "text/csv" })), download }).click();
  hasUnsavedEdits = false;
}

addEventListener("beforeunload", (event) => hasUnsavedEdits && event.preventDefault());
