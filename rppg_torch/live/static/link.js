// The link to the server. The message's layout is that of HEADER in canvas.py.

import { Requests, Socket } from "./transports.js";

const FORMAT = 1;
const HEADER_BYTES = 22;
// Past a few unanswered frames, each one more widens the step between those sent, because evenly spaced
// frames keep the pulse and a gap does not. At the most, nothing is sent, so delay cannot build up.
const FEW_UNANSWERED = 6;
const STEP_PER_UNANSWERED_S = 0.04;
const MAX_UNANSWERED = 12;
const MAX_SILENCE_MS = 20000;
const LOST = "The connection to the server was lost. Check that it is still running, then start again.";
const UNREACHABLE = "The server cannot be reached. Check that it is running, and open the address that it printed.";

export class Link {
  sent = 0;
  dropped = 0;
  #transport;
  #answered = false;
  #crop;
  #origin;
  #lastSent = -Infinity;
  #unanswered = 0;
  #watchdog;
  #onReading;
  #onProblem;

  constructor(size, { onReading, onProblem }) {
    this.size = size;
    this.#crop = [0, 0, ...size];
    this.#onReading = onReading;
    this.#onProblem = onProblem;
    try {
      this.#connect(Socket);
    } catch {
      this.#connect(Requests);
    }
  }

  /** Send the frame taken at `time` seconds, unless the link is behind. `pixels(crop)` gives its RGBA bytes. */
  offer(time, pixels) {
    if (!this.#transport.ready) return;
    const step = (this.#unanswered - FEW_UNANSWERED) * STEP_PER_UNANSWERED_S;
    if (this.#unanswered >= MAX_UNANSWERED || time - this.#lastSent < step) {
      this.dropped += 1;
      return;
    }
    this.#origin ??= time;
    this.#lastSent = time;
    this.#transport.send(pack(time - this.#origin, this.size, this.#crop, pixels(this.#crop)));
    this.sent += 1;
    this.#unanswered += 1;
    if (this.#unanswered === 1) this.#expectAnswer();
  }

  close() {
    clearTimeout(this.#watchdog);
    this.#transport?.close();
  }

  #connect(Transport) {
    this.close();
    this.#origin = undefined;
    this.#unanswered = 0;
    this.#transport = new Transport({ onAnswer: (answer) => this.#onAnswer(answer), onLost: () => this.#onLost() });
  }

  #onAnswer({ error, crop, reading }) {
    if (error) return this.#onProblem(error);
    this.#answered = true;
    this.#unanswered -= 1;
    this.#expectAnswer();
    this.#crop = crop;
    if (reading) this.#onReading(reading);
  }

  // Safari on iOS can accept a self-signed certificate for the page, and yet refuse it for a WebSocket.
  #onLost() {
    if (!this.#answered && this.#transport instanceof Socket) this.#connect(Requests);
    else this.#onProblem(this.#answered ? LOST : UNREACHABLE);
  }

  // A wireless link can die without closing.
  #expectAnswer() {
    clearTimeout(this.#watchdog);
    if (this.#unanswered) this.#watchdog = setTimeout(() => this.#onLost(), MAX_SILENCE_MS);
  }
}

function pack(time, size, crop, rgba) {
  const message = new Uint8Array(HEADER_BYTES + (rgba.length / 4) * 3);
  const header = new DataView(message.buffer);
  header.setUint16(0, FORMAT, true);
  header.setFloat64(2, time, true);
  [...size, ...crop].forEach((value, index) => header.setUint16(10 + 2 * index, value, true));
  for (let from = 0, to = HEADER_BYTES; from < rgba.length; from += 4, to += 3) {
    message[to] = rgba[from];
    message[to + 1] = rgba[from + 1];
    message[to + 2] = rgba[from + 2];
  }
  return message;
}
