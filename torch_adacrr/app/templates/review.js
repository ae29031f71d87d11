"use strict";
// Whatever comes from the data is set as textContent, so that it is never read as markup.
const element = (id) => document.getElementById(id);
const search = element("search");
const token = new URLSearchParams(location.search).get("token");
const MOST_MATCHES = 8;

// A reloaded tab keeps its name, and so its row and its undo. A duplicated tab gets a new one.
const reloaded = performance.getEntriesByType("navigation")[0]?.type === "reload";
const tab = (reloaded && sessionStorage.getItem("tab")) || Math.random().toString(36).slice(2);
sessionStorage.setItem("tab", tab);

let view = null;
let choices = [];
let chosen = 0;
let busy = false;
let finished = false;

const address = (path) => path + "?" + new URLSearchParams({ token, tab });
const percent = (share) => (100 * share).toFixed(0) + "%";
const folded = (text) => text.toLowerCase().replace(/[\s_-]+/g, " ").trim();

function say(id, text) {
  element(id).textContent = text;
  element(id).hidden = !text;
}

async function call(path, body) {
  const options = body === undefined ? {} : { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(address(path), options).catch(() => null);
  if (!response || response.status === 403) {
    throw new Error("The server has stopped, so that was not saved. Start the review again, and open its new address.");
  }
  const found = await response.json();
  if (!response.ok) throw new Error(found.error);
  return found;
}

// The page moves on only once the server has the answer on disk. Until then, keys do nothing.
async function act(path, body) {
  if (busy || finished) return;
  busy = true;
  search.value = "";
  search.blur();
  try {
    view = await call(path, body);
    say("error", "");
    showRow();
    showStatus(view);
  } catch (error) {
    say("error", error.message);
    if (view) showChoices();
  }
  busy = false;
}

const answer = (name) => view?.row && act("/answer", { row: view.row.number, answer: name });
const undo = () => act("/undo", {});

function showRow() {
  const { row, last } = view;
  element("question").hidden = !row;
  element("unsure").disabled = !row;
  element("undo").disabled = !last;
  say("done", row ? "" : "Every row has been checked.");
  element("last").textContent = last ? describe(last) : "";
  if (!row) return;
  element("question").dataset.row = row.number;
  element("name").textContent = row.name;
  say("text", row.picture ? "" : row.text || "This row has no text to show.");
  element("text").scrollTop = 0;
  const picture = element("picture").cloneNode();  // a new element never shows the last row's picture
  picture.hidden = !row.picture;
  picture.removeAttribute("src");
  if (row.picture) picture.src = address("/picture/" + row.number);
  element("picture").replaceWith(picture);
  if (view.upcoming !== null) new Image().src = address("/picture/" + view.upcoming);
  search.placeholder = `Type to search ${view.classes.length} classes`;
  showChoices();
}

function describe({ answer, given }) {
  if (answer === null) return "Last row: you could not tell.";
  if (given === null) return `Last row: you said ${answer}. It had no label.`;
  return `Last row: you said ${answer}` + (answer === given ? ", as its label did." : `. Its label was ${given}.`);
}

function matches(query) {
  const wanted = folded(query);
  const rank = (name) => (name === query ? 0 : folded(name) === wanted ? 1 : folded(name).startsWith(wanted) ? 2 : 3);
  const found = view.classes.filter((name) => wanted.split(" ").every((word) => folded(name).includes(word)));
  const listed = found.sort((a, b) => rank(a) - rank(b)).slice(0, MOST_MATCHES).map((name) => ({ name }));
  return found.length && rank(found[0]) < 2 ? listed : [...listed, { name: query, isNew: true }];
}

function showChoices() {
  const query = search.value.trim();
  choices = query ? matches(query) : (view.row?.candidates ?? []).map((name) => ({ name }));
  // A slip of the fingers must not add a class, so that choice takes an arrow key or a second Enter.
  chosen = query && !choices[0].isNew ? 0 : -1;
  element("choices").replaceChildren(...choices.map((choice, index) => {
    const button = document.createElement("button");
    if (!query) button.appendChild(document.createElement("kbd")).textContent = index + 1;
    // A long name may wrap after an underscore.
    const words = (choice.isNew ? `Add the class “${choice.name}”` : choice.name).split(/(?<=_)/);
    button.appendChild(document.createElement("span")).append(...words.flatMap((word) => [word, document.createElement("wbr")]));
    button.onclick = () => answer(choice.name);
    return button;
  }));
  markChosen();
}

function markChosen() {
  [...element("choices").children].forEach((button, index) => button.classList.toggle("chosen", index === chosen));
}

function showStatus({ answers, fitting, audit, history, warnings }) {
  element("progress").textContent = `${answers.toLocaleString("en")} answered` + (fitting ? " · refitting" : "");
  element("basis").textContent = audit
    ? `95% intervals, from a fair sample of ${audit.rows} rows. Stop when they are good enough, or no longer move.`
    : "Once you have answered about 20 rows, this shows how many labels are wrong, and how good the model is.";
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

document.addEventListener("keydown", (event) => {
  const { key } = event;
  const typing = event.target === search;
  const command = (event.ctrlKey && !event.altKey) || event.metaKey;
  const once = (action) => { event.preventDefault(); if (!event.repeat) action(); };
  if (finished || !view || event.isComposing) return;
  if (command) {
    if (key.toLowerCase() === "z" && !search.value) once(undo);
  } else if (key === "ArrowDown" || key === "ArrowUp") {
    if (event.target === element("text")) return;
    event.preventDefault();
    chosen = key === "ArrowDown" ? (chosen + 1) % choices.length : (chosen > 0 ? chosen : choices.length) - 1;
    markChosen();
  } else if (key === "Enter" && event.target.tagName !== "BUTTON") {
    if (choices[chosen]) once(() => answer(choices[chosen].name));
    else if (choices[0]?.isNew) once(() => { chosen = 0; markChosen(); });
  } else if (key === "Escape") {
    search.value = "";
    search.blur();
    showChoices();
  } else if (key === "?" && !search.value) {
    once(() => answer(null));
  } else if (!typing && /^[1-9]$/.test(key)) {
    if (!search.value && choices[key - 1]) once(() => answer(choices[key - 1].name));
  } else if (!typing && key.length === 1 && key !== " ") {
    if (key === "/") event.preventDefault();
    search.focus();
  }
});

search.oninput = () => {
  if (!search.value) search.blur();  // so that the number keys answer again
  showChoices();
};
element("unsure").onclick = () => answer(null);
element("undo").onclick = undo;
element("finish").onclick = async () => {
  await call("/finish", {}).catch(() => null);
  finished = true;
  for (const id of ["question", "actions", "finish", "last"]) element(id).hidden = true;
  say("done", "Finished. Every answer is saved, and you can close this tab.");
};
setInterval(() => finished || call("/status").then(showStatus, () => null), 1000);
act("/view");
