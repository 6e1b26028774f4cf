// A dropped or chosen video goes to the server, and its report comes back.

const [zone, status, input, choose, open, save] = ["drop", "upload-status", "file", "choose", "open-report", "save-report"]
  .map((id) => document.getElementById(id));

export function acceptVideos() {
  choose.onclick = () => input.click();
  input.onchange = () => {
    report(input.files[0]);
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
    report(event.dataTransfer.files[0]);
  };
}

async function report(file) {
  if (!file || choose.disabled) return;
  choose.disabled = open.hidden = save.hidden = true;
  status.textContent = `Sending ${file.name}…`;
  try {
    // A browser shows no answer to a request that is refused while it is still being sent.
    const { upload_bytes: limit } = await (await fetch("limits")).json();
    status.textContent = file.size > limit
      ? `${file.name} is past the limit of ${limit / 2 ** 20} MiB. Use "rppg-torch fit" on it.`
      : show(file, await send(file));
  } catch {
    status.textContent = "The server did not take the video. Check that it is running, then try again.";
  } finally {
    choose.disabled = false;
  }
}

function send(file) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("POST", `report?${new URLSearchParams({ name: file.name })}`);
    request.upload.onprogress = ({ loaded, total }) => {
      const done = Math.round((100 * loaded) / total);
      status.textContent = loaded < total ? `Sending ${file.name}: ${done} %` : `Reading ${file.name}…`;
    };
    request.onload = () => resolve(request);
    request.onerror = reject;
    request.send(file);
  });
}

function show(file, request) {
  if (request.status !== 200) return JSON.parse(request.responseText).detail;
  URL.revokeObjectURL(open.href);
  open.href = save.href = URL.createObjectURL(new Blob([request.responseText], { type: "text/html" }));
  open.hidden = save.hidden = false;
  return `The report on ${file.name} is ready.`;
}
