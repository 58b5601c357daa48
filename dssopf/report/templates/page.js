"use strict";
// Each .plot is followed by its figure as JSON, and is drawn when it first shows.
const config = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};

async function drawVisible() {
  document.body.dataset.plots = "drawing";
  for (const plot of document.querySelectorAll(".plot")) {
    if (plot.closest("[hidden]")) continue;
    if (plot.data) {
      Plotly.Plots.resize(plot); // the window may have changed while it was hidden
      continue;
    }
    const figure = JSON.parse(plot.nextElementSibling.textContent);
    await Plotly.newPlot(plot, figure.data, figure.layout, config);
    await new Promise((resume) => setTimeout(resume)); // let the page paint and scroll
  }
  document.body.dataset.plots = "drawn";
}

for (const tabs of document.querySelectorAll(".tabs")) {
  const buttons = tabs.querySelectorAll(":scope > nav > button");
  const panels = tabs.querySelectorAll(":scope > .panel");
  buttons.forEach((button, chosen) =>
    button.addEventListener("click", () => {
      buttons.forEach((each, n) => each.setAttribute("aria-pressed", n === chosen));
      panels.forEach((each, n) => (each.hidden = n !== chosen));
      drawVisible();
    }),
  );
}
drawVisible();
