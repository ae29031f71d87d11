// What the views share. Whatever comes from the data is set as text, so that it is never read as markup.
const element = (id) => document.getElementById(id);
const token = new URLSearchParams(location.search).get("token");
const GONE = "The server has stopped or cannot be reached, so nothing can be saved now. Earlier answers are safe. " +
  "If it has stopped, start the review again, and open its new address.";
// Nobody reads a row and answers this quickly, so an earlier stroke is the second half of a double tap.
const DOUBLE_TAP_MS = 300;

// A reloaded tab keeps its name, and so its row and its undo. A duplicated tab gets a new one.
const reloaded = performance.getEntriesByType("navigation")[0]?.type === "reload";
const tab = (reloaded && sessionStorage.getItem("tab")) || Math.random().toString(36).slice(2);
sessionStorage.setItem("tab", tab);

const views = {};  // each has `load()` and `key(event, once)`
let current = "check";
let state = null;  // the server's last word on this tab
let busy = false;
let settling = null;

const address = (path, query) => path + "?" + new URLSearchParams({ token, tab, ...query });
const commas = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${commas(count)} ${noun}${count === 1 ? "" : "s"}`;

function make(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

// A class's name keeps its own direction inside a sentence, and may wrap after an underscore.
const named = (name) => make("bdi", {}, ...String(name).split(/(?<=_)/).flatMap((word) => [word, make("wbr")]));

function say(id, ...parts) {
  element(id).replaceChildren(...parts.filter(Boolean));
  element(id).hidden = !parts.some(Boolean);
}

function rowContent(row) {
  if (!row.picture) return make("span", { className: "text", dir: "auto" }, row.text || "This row has no text to show.");
  return make("img", { src: address("/picture/" + row.number, { small: 1 }), alt: "The picture could not be read." });
}

function describePage({ total, before }, shown, noun) {
  return shown && shown < total ? `${commas(before + 1)} to ${commas(before + shown)} of ${counted(total, noun)}` : counted(total, noun);
}

async function call(path, { query, body } = {}) {
  const options = body === undefined ? {} : { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(address(path, { view: opened?.from ?? current, ...query }), options).catch(() => null);
  const isGone = !response || response.status === 403;
  say("gone", isGone && current !== "finished" && GONE);
  const found = isGone ? null : await response.json().catch(() => null);
  if (found && response.ok) return found;
  const unknown = body === undefined ? "That could not be loaded." : "That was not saved, as far as this page knows.";
  throw Object.assign(new Error(found?.error ?? unknown), { details: response?.status === 409 && found });
}

// The page moves on only once the server has answered. Until then, keys do nothing.
async function act(work) {
  if (busy || current === "finished") return;
  busy = true;
  element("conflict").hidden = true;
  say("error");
  say("undone");
  try {
    await saving;
    await work();
  } catch (error) {
    say("error", error.message);
  }
  busy = false;
}

function settle() {
  clearTimeout(settling);
  delete document.body.dataset.ready;
  settling = setTimeout(() => { settling = null; document.body.dataset.ready = ""; }, DOUBLE_TAP_MS);
}

// A button that kept the focus after a click would take the next Enter. What it shows next is under the same finger.
function onPress(button, action) {
  button.onclick = (event) => {
    if (event.detail) button.blur();
    if (!settling) action();
  };
  return button;
}

function display(name) {
  current = name;
  for (const id of ["check", "suspects", "answers", "finished"]) element(id).hidden = id !== name;
}

async function show(name) {
  await views[name].load();
  display(name);
  sessionStorage.setItem("view", name);
  for (const id of Object.keys(views)) element("show-" + id).ariaCurrent = id === name ? "page" : null;
}

const leaveFor = async (name) => { await show(name); opened = null; };

// Typing goes on while a list loads, so the last search is tried until the page is free.
function onSearch(input, load) {
  let timer;
  const run = () => (busy ? (timer = setTimeout(run, 50)) : act(load));
  input.oninput = () => { clearTimeout(timer); timer = setTimeout(run, 150); };
}

const undo = () => act(async () => {
  if (!state.undoable.includes(current)) throw new Error("There is nothing to undo in this view.");
  const { undone, marks } = (state = await call("/undo", { body: {} }));
  if (current !== "suspects" || !showSaved(marks)) {
    if (current === "suspects") starts = [...starts.filter((start) => start < state.start), state.start];
    await views[current].load();
  }
  say("saved");
  say("undone", undone);
  settle();
});

async function finish() {
  element("finish").textContent = "Writing…";
  try {
    const { answers, saved, written, unsettled } = await call("/finish", { body: {} });
    display("finished");
    for (const part of [element("finish"), element("warnings"), document.querySelector("nav")]) part.hidden = true;
    element("progress").textContent = `${commas(answers)} answered`;
    const outputs = written.length ? `\n\nThese files are up to date:\n${written.join("\n")}` : "";
    const looks = unsettled.flatMap(([name, first, second]) => [`\n${name}: `, said(first), " stands, and not ", said(second)]);
    const differing = looks.length && "\n\nYour two looks differ on these rows, so the first answer stands. To change it, review again and open the row.";
    say("finished", `Finished. Every answer is saved in ${saved}.`, differing, ...looks, `${outputs}\n\nYou can close this tab.`);
  } catch (error) {
    const unwritten = "The outputs were not written. Start the review again and press Finish, to bring them up to date.";
    throw element("gone").hidden ? error : new Error(unwritten);
  } finally {
    element("finish").textContent = "Finish";
  }
}

async function poll() {
  if (current === "finished") return;
  const status = await call("/status").catch(() => null);
  if (!status || current === "finished") return;
  showStatus(status);
  if (current === "check" && !question && element("error").hidden) act(views.check.load);  // a row may be free now
  // A refit may have found new suspects. A list with rows in it stays as it is under the reviewer's hands.
  if (current === "suspects" && !cards.length && !status.fitting && element("error").hidden) await loadSuspects().catch(() => null);
}

function start() {
  const names = Object.keys(views);
  for (const name of names) {
    element("show-" + name).onclick = (event) => { event.target.blur(); act(() => leaveFor(name)); };
  }
  element("finish").onclick = (event) => { event.target.blur(); act(finish); };
  document.addEventListener("keydown", (event) => {
    const once = (action) => { event.preventDefault(); if (!event.repeat) action(); };
    const isCommand = (event.ctrlKey && !event.altKey) || event.metaKey;
    const inField = event.target.tagName === "INPUT";
    if (current === "finished" || !state || event.isComposing) return;
    if (event.altKey && !event.ctrlKey && /^Digit[1-4]$/.test(event.code) && !(inField && event.target.value)) {
      const name = names[event.code.at(-1) - 1];
      once(() => (name ? (event.target.blur(), act(() => leaveFor(name))) : element("find").focus()));
    } else if (isCommand) {
      if (event.key.toLowerCase() === "z" && !(inField && event.target.value) && !opened) once(undo);
    } else if (!inField || event.target === search) {
      views[current].key(event, once);
    } else if (event.key === "Enter" || event.key === "Escape") {
      event.target.blur();
      if (event.target === element("find") && event.key === "Enter") once(() => act(findRows));
      else settle();
    }
  });
  addEventListener("beforeunload", (event) => unsent && event.preventDefault());
  setInterval(poll, 1000);
  document.body.dataset.ready = "";
  const view = (reloaded && sessionStorage.getItem("view")) || "check";
  act(async () => { await show("check"); if (view !== "check") await show(view); });
}
