// Dropped or chosen videos go to the server one at a time, and each one's report stays on the page.

const [zone, status, input, choose, list, template] = ["drop", "upload-status", "file", "choose", "reports", "report"]
  .map((id) => document.getElementById(id));
const [job, bar, cancel] = ["job", "upload-progress", "cancel"].map((id) => document.getElementById(id));
const POLL_MS = 400, NEWS_MS = 8000;
const NO_SERVER = "The server did not take it. Check that it is running, then try again.";
const queue = []; // the first is being sent or read
const unsaved = new Set();
const counts = new Map(); // of the reports by each name
let progress = "", cancelling, newsTimer;

export const hasUnsavedReports = () => unsaved.size + queue.length > 0;

export function acceptVideos() {
  cancel.onclick = () => cancelling.abort();
  choose.onclick = () => input.click();
  input.onchange = () => {
    add([...input.files].map((file) => ({ file })));
    input.value = "";
  };
  document.ondragover = (event) => {
    event.preventDefault();
    zone.classList.add("over");
  };
  document.ondragleave = () => zone.classList.remove("over");
  document.ondrop = (event) => {
    event.preventDefault();
    zone.classList.remove("over");
    const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
    add(items.map((item) => ({ file: item.getAsFile(), isFolder: item.webkitGetAsEntry()?.isDirectory })));
    if (!items.length && !queue.length) say("That was no file. Drop a video from your computer.");
    reveal();
  };
}

async function add(entries) {
  if (!entries.length) return;
  const isBusy = queue.length > 0;
  queue.push(...entries);
  if (isBusy) return say(progress, bar.value);
  list.querySelectorAll(".refused").forEach((row) => row.remove());
  while (queue.length) {
    const { file } = queue[0], copy = (counts.get(file.name) ?? 0) + 1;
    const name = copy > 1 ? `${file.name} (${copy})` : file.name;
    cancelling = new AbortController();
    say(`Sending ${name}…`, 0);
    reveal();
    const { page, refusal } = await report(queue[0], name, cancelling.signal);
    queue.shift();
    if (page) listReport(file, name, copy, page);
    else if (queue.length) listRefusal(refusal); // the next video's status would hide it at once
    say(refusal ?? `The report on ${name} is ready.`);
  }
  reveal();
}

/** The report's `page`, or else the `refusal` to show. */
async function report({ file, isFolder }, name, signal) {
  if (isFolder) return { refusal: `${file.name} is a folder. Drop the videos in it, or use "rppg-torch measure" on it.` };
  if (!(await file.slice(0, 1).arrayBuffer().catch(() => null))) {
    return { refusal: `${file.name} cannot be read. It may be a folder, or have been moved.` };
  }
  try {
    // A browser shows no answer to a request that is refused while it is still being sent.
    const { upload_bytes: limit } = await (await fetch("limits", { signal })).json();
    if (file.size > limit) {
      return { refusal: `${file.name} is past the limit of ${limit / 2 ** 20} MiB. Use "rppg-torch fit" on it.` };
    }
    const { status: code, responseText: text } = await send(file, name, signal);
    if (code === 200) return { page: text };
    const { detail } = JSON.parse(text);
    return { refusal: detail.includes(file.name) ? detail : `${file.name}: ${detail}` };
  } catch {
    return { refusal: signal.aborted ? `${file.name} was cancelled.` : `${file.name}: ${NO_SERVER}` };
  }
}

/** To abort the request, as a reload does too, makes the server stop and delete the video. */
function send(file, name, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    request.open("POST", `report?${new URLSearchParams({ name })}`);
    request.upload.onprogress = ({ loaded, total }) => say(`Sending ${name}: ${Math.round((100 * loaded) / total)} %`, loaded / total);
    request.upload.onload = () => followReading(request, name);
    request.onload = () => resolve(request);
    request.onerror = request.onabort = reject;
    signal.onabort = () => request.abort();
    request.send(file);
  });
}

async function followReading(request, name) {
  const isWaiting = () => request.readyState === XMLHttpRequest.OPENED;
  say(`Reading ${name}…`, 0);
  while (isWaiting()) {
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    const { done_s: done, total_s: total } = await fetch("progress").then((answer) => answer.json()).catch(() => ({}));
    if (!isWaiting() || !done) continue;
    if (!total) say(`Reading ${name}: ${Math.round(done)} s`, 0);
    else say(done < 0.99 * total ? `Reading ${name}: ${Math.round((100 * done) / total)} %` : `Finding the pulse in ${name}…`, done / total);
  }
}

function listReport(file, name, copy, page) {
  const row = template.content.firstElementChild.cloneNode(true);
  const [open, save] = row.querySelectorAll("a");
  counts.set(file.name, copy);
  row.querySelector("b").textContent = name;
  row.querySelector("small").textContent = `${(file.size / 2 ** 20).toFixed(1)} MiB, measured at ${new Date().toLocaleTimeString()}`;
  open.href = save.href = URL.createObjectURL(new Blob([page], { type: "text/html" }));
  save.download = `${file.name.replace(/(?<=.)\.[^.]*$/, "")}${copy > 1 ? `-${copy}` : ""}-report.html`;
  save.onclick = () => void unsaved.delete(row);
  open.ariaLabel = `Open report on ${name}`;
  save.ariaLabel = `Save report on ${name}`;
  list.querySelectorAll("[id]").forEach((link) => link.removeAttribute("id"));
  [open.id, save.id] = ["open-report", "save-report"]; // always the latest's
  unsaved.add(row);
  list.prepend(row);
  list.scrollTop = 0;
}

function listRefusal(text) {
  list.prepend(Object.assign(document.createElement("li"), { className: "refused", textContent: text }));
}

/** With the `share` of it that is done, a video is under way. */
function say(text, share) {
  progress = text;
  status.textContent = queue.length > 1 ? `${text} (${queue.length - 1} more waiting)` : text;
  bar.hidden = cancel.hidden = share === undefined;
  bar.value = share || 0;
  job.classList.add("news");
  clearTimeout(newsTimer);
  if (bar.hidden) newsTimer = setTimeout(() => job.classList.remove("news"), NEWS_MS);
}

function reveal() {
  if (!document.body.classList.contains("filming")) zone.scrollIntoView({ block: "nearest" });
}
