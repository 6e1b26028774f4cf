// The WebSocket to the server. The message's layout is that of HEADER in canvas.py.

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
  #socket;
  #crop;
  #origin;
  #lastSent = -Infinity;
  #unanswered = 0;
  #watchdog;
  #onProblem;

  constructor(size, { onReading, onProblem }) {
    this.size = size;
    this.#crop = [0, 0, ...size];
    this.#onProblem = onProblem;
    const address = new URL("frames", location.href);
    address.protocol = address.protocol.replace("http", "ws");
    this.#socket = new WebSocket(address);
    this.#socket.onclose = () => onProblem(this.sent ? LOST : UNREACHABLE);
    this.#socket.onmessage = ({ data }) => {
      const { error, crop, reading } = JSON.parse(data);
      if (error) return onProblem(error);
      this.#unanswered -= 1;
      this.#expectAnswer();
      this.#crop = crop;
      if (reading) onReading(reading);
    };
  }

  /** Send the frame taken at `time` seconds, unless the link is behind. `pixels(crop)` gives its RGBA bytes. */
  offer(time, pixels) {
    if (this.#socket.readyState !== WebSocket.OPEN) return;
    const step = (this.#unanswered - FEW_UNANSWERED) * STEP_PER_UNANSWERED_S;
    if (this.#unanswered >= MAX_UNANSWERED || time - this.#lastSent < step) {
      this.dropped += 1;
      return;
    }
    this.#origin ??= time;
    this.#lastSent = time;
    this.#socket.send(pack(time - this.#origin, this.size, this.#crop, pixels(this.#crop)));
    this.sent += 1;
    this.#unanswered += 1;
    if (this.#unanswered === 1) this.#expectAnswer();
  }

  close() {
    clearTimeout(this.#watchdog);
    this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket.close();
  }

  // A wireless link can die without closing.
  #expectAnswer() {
    clearTimeout(this.#watchdog);
    if (this.#unanswered) this.#watchdog = setTimeout(() => this.#onProblem(LOST), MAX_SILENCE_MS);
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
