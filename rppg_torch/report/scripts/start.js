// Draw whatever this page has data for.

function start() {
  document.querySelectorAll(".face").forEach((article, face) => {
    const script = article.querySelector("script");
    if (!script) return;
    const recording = new Recording(unpack(script)), costs = article.querySelector(".costs");
    new Timeline(article, face, recording);
    listWindows(article.querySelector(".windows"), recording);
    article.querySelectorAll("[data-map]").forEach((figure) => drawMap(figure, recording));
    if (costs) keepDrawn(costs, () => drawCosts(costs, recording));
  });
  for (const element of document.querySelectorAll("[data-measure]")) {
    const study = unpack(element.closest("section").querySelector("script"));
    keepDrawn(element, () => drawConditions(element, study));
  }
}

// Paper gets every section, and plots of its own width.
let folded = [];
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((details) => (details.open = true));
  document.body.classList.add("printing");
  dispatchEvent(new Event("paper"));
});
addEventListener("afterprint", () => {
  folded.forEach((details) => (details.open = false));
  document.body.classList.remove("printing");
});

if (window.Plotly) start();
else document.getElementById("no-plotly").hidden = false;
