// The two ways to reach the server. Each has `ready`, `send(message)` and `close()`, and calls
// `onAnswer(answer)` for each frame or refusal and `onLost()` if the server goes away.

const MAX_OPENING_MS = 4000; // a refused WebSocket may hang rather than fail

export class Socket {
  #socket;
  #opening;

  constructor({ onAnswer, onLost }) {
    const address = new URL("frames", location.href);
    address.protocol = address.protocol.replace("http", "ws");
    this.#socket = new WebSocket(address);
    this.#opening = setTimeout(onLost, MAX_OPENING_MS);
    this.#socket.onopen = () => clearTimeout(this.#opening);
    this.#socket.onclose = onLost;
    this.#socket.onmessage = ({ data }) => onAnswer(JSON.parse(data));
  }

  get ready() {
    return this.#socket.readyState === WebSocket.OPEN;
  }

  send(message) {
    this.#socket.send(message);
  }

  close() {
    clearTimeout(this.#opening);
    this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket.close();
  }
}

/** One request at a time keeps the frames in order. Those taken meanwhile go together in the next. */
export class Requests {
  ready = false;
  #queue = [];
  #closed = false;
  #wake = () => {};
  #address;
  #release = () => this.#address && fetch(this.#address, { method: "DELETE", keepalive: true }).catch(() => {});

  constructor({ onAnswer, onLost }) {
    addEventListener("pagehide", this.#release);
    this.#run((answer) => this.#closed || onAnswer(answer))
      .catch(() => this.#closed || onLost())
      .finally(() => {
        removeEventListener("pagehide", this.#release);
        this.#release();
      });
  }

  send(message) {
    this.#queue.push(message);
    this.#wake();
  }

  close() {
    this.#closed = true;
    this.#wake();
  }

  async #run(onAnswer) {
    const opened = await post("cameras");
    if (opened.error) return onAnswer(opened);
    this.#address = `cameras/${opened.camera}`;
    this.ready = true;
    while (!this.#closed) {
      if (this.#queue.length) {
        const reply = await post(this.#address, joined(this.#queue.splice(0)));
        (reply.answers ?? [reply]).forEach(onAnswer);
      } else {
        await new Promise((resolve) => (this.#wake = resolve));
      }
    }
  }
}

async function post(address, body) {
  return (await fetch(address, { method: "POST", body })).json();
}

function joined(messages) {
  const body = new Uint8Array(messages.reduce((length, message) => length + message.length, 0));
  let offset = 0;
  for (const message of messages) {
    body.set(message, offset);
    offset += message.length;
  }
  return body;
}
