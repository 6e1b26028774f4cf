// One reading a second, kept in the browser until it is saved.

const FORMAT = 1;
const COLUMNS = ["time_s", "rate_bpm", "candidate_bpm", "low_bpm", "high_bpm", "confidence", "reason"];

export class Log {
  #rows = [];
  #run = 0;
  #second;
  #nSaved = 0;

  get isUnsaved() {
    return this.#rows.length > this.#nSaved;
  }

  /** Begin a new run, whose times count from 0 again. Earlier runs are kept. */
  restart() {
    this.#run += 1;
    this.#second = -1;
  }

  add(reading) {
    if (Math.floor(reading.time_s) === this.#second) return;
    this.#second = Math.floor(reading.time_s);
    this.#rows.push([...COLUMNS.map((name) => cell(reading[name])), this.#run, FORMAT, reading.irregular ? "True" : "False"]);
  }

  save() {
    const lines = [[...COLUMNS, "run", "format", "irregular"], ...this.#rows].map((row) => `${row.join(",")}\r\n`);
    const href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
    Object.assign(document.createElement("a"), { href, download: "readings.csv" }).click();
    this.#nSaved = this.#rows.length;
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  }
}

function cell(value) {
  if (value === null) return "";
  return typeof value === "number" ? Number(value.toFixed(3)) : `"${value.replaceAll('"', '""')}"`;
}
