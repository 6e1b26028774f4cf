// Dropped or chosen videos go to the server one at a time, and each one's report stays on the page.

const [zone, status, input, choose, list, template] = ["drop", "upload-status", "file", "choose", "reports", "report"]
  .map((id) => document.getElementById(id));
const NO_SERVER = "The server did not take it. Check that it is running, then try again.";
const queue = []; // the first is being sent or read
const unsaved = new Set();
let progress = "";

export const hasUnsavedReports = () => unsaved.size + queue.length > 0;

export function acceptVideos() {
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
  if (isBusy) return say(progress);
  list.querySelectorAll(".refused").forEach((row) => row.remove());
  while (queue.length) {
    const { file } = queue[0];
    say(`Sending ${file.name}…`);
    reveal();
    const { page, refusal } = await report(queue[0]);
    queue.shift();
    if (page) listReport(file.name, page);
    else if (queue.length) listRefusal(refusal); // the next video's status would hide it at once
    say(refusal ?? `The report on ${file.name} is ready.`);
  }
  reveal();
}

/** The report's `page`, or else the `refusal` to show. */
async function report({ file, isFolder }) {
  if (isFolder) return { refusal: `${file.name} is a folder. Drop the videos in it, or use "rppg-torch measure" on it.` };
  if (!(await file.slice(0, 1).arrayBuffer().catch(() => null))) {
    return { refusal: `${file.name} cannot be read. It may be a folder, or have been moved.` };
  }
  try {
    // A browser shows no answer to a request that is refused while it is still being sent.
    const { upload_bytes: limit } = await (await fetch("limits")).json();
    if (file.size > limit) {
      return { refusal: `${file.name} is past the limit of ${limit / 2 ** 20} MiB. Use "rppg-torch fit" on it.` };
    }
    const { status: code, responseText: text } = await send(file);
    if (code === 200) return { page: text };
    const { detail } = JSON.parse(text);
    return { refusal: detail.includes(file.name) ? detail : `${file.name}: ${detail}` };
  } catch {
    return { refusal: `${file.name}: ${NO_SERVER}` };
  }
}

function send(file) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("POST", `report?${new URLSearchParams({ name: file.name })}`);
    request.upload.onprogress = ({ loaded, total }) => {
      const done = Math.round((100 * loaded) / total);
      say(loaded < total ? `Sending ${file.name}: ${done} %` : `Reading ${file.name}…`);
    };
    request.onload = () => resolve(request);
    request.onerror = request.onabort = reject;
    request.send(file);
  });
}

function listReport(name, page) {
  const row = template.content.firstElementChild.cloneNode(true);
  const [open, save] = row.querySelectorAll("a");
  row.querySelector("span").textContent = name;
  open.href = save.href = URL.createObjectURL(new Blob([page], { type: "text/html" }));
  save.download = `${name.replace(/(?<=.)\.[^.]*$/, "")}-report.html`;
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

function say(text) {
  progress = text;
  status.textContent = queue.length > 1 ? `${text} (${queue.length - 1} more waiting)` : text;
}

function reveal() {
  zone.scrollIntoView({ block: "nearest" });
}
