// The count of answers, the warnings, and the audit with its charts.
const percent = (share) => (100 * share).toFixed(0) + "%";

function showStatus({ answers, fitting, audit, history, warnings }) {
  element("progress").textContent = `${commas(answers)} answered` + (fitting ? " · refitting" : "");
  element("basis").textContent = audit
    ? `95% intervals, from a fair sample of ${audit.rows} rows. Stop when they are good enough, or no longer move.`
    : "Once you have answered about 20 rows under Check, this shows how many labels are wrong, and how good the model is.";
  say("warnings", warnings.join("\n"));
  for (const figure of document.querySelectorAll(".figure")) {
    figure.hidden = !audit;
    if (!audit) continue;
    const { estimate, low, high } = audit[figure.id];
    figure.querySelector("strong").textContent = percent(estimate);
    figure.querySelector("span").textContent = `${percent(low)} to ${percent(high)}`;
    drawHistory(figure, history);
  }
}

function drawHistory(figure, history) {
  const points = history.length === 1 ? [history[0], { ...history[0], answers: history[0].answers + 1 }] : history;
  if (!points.length) return;
  const first = points[0].answers;
  const span = points.at(-1).answers - first;
  const least = Math.min(...points.map((point) => point[figure.id].low));
  const range = Math.max(...points.map((point) => point[figure.id].high)) - least || 1;
  const line = (end) => points.map((point) =>
    [(100 * (point.answers - first)) / span, 95 - (90 * (point[figure.id][end] - least)) / range].join(","));
  figure.querySelector("polygon").setAttribute("points", [...line("high"), ...line("low").reverse()].join(" "));
  figure.querySelector("polyline").setAttribute("points", line("estimate").join(" "));
}
