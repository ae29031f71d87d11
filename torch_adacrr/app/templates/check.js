// One row at a time: the row that the server asks, or one that the reviewer has opened.
const search = element("search");
const MOST_MATCHES = 8;

let question = null;
let opened = null;  // for a row that was opened, the view to go back to and how far it was scrolled
let choices = [];
let chosen = -1;
let movedByArrow = false;

const areDigits = () => state.classes.every((name) => /^\d$/.test(name));
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase().replace(/[\s_-]+/g, " ").trim();

function ask(next) {
  state = next;
  opened = null;
  showRow(state.row);
  showStatus(state);
  if (state.upcoming !== null) new Image().src = address("/picture/" + state.upcoming);
}

async function openRow(number) {
  const row = await call("/open", { query: { row: number } });
  opened ??= { from: current, scroll: scrollY };
  search.value = "";
  display("check");
  showRow(row);
  settle();
}

async function goBack() {
  const { from, scroll } = opened;
  await show(from);
  opened = null;
  scrollTo(0, scroll);
  settle();
}

async function store(path, body) {
  search.value = "";
  search.blur();
  try {
    const next = await call(path, { body });
    if (opened) {
      state = next;
      return await goBack();
    }
    ask(next);
    settle();
  } catch (error) {
    showChoices();
    if (error.details) offerBoth(body, error.details);
    else if (!opened && element("gone").hidden) ask(await call("/view"));
    throw error;
  }
}

// To keep the other answer is to give it too, so a row that was asked in its turn is done either way.
function offerBoth(mine, { version, theirs }) {
  element("conflict").hidden = false;
  settle();
  onPress(element("use-mine"), () => act(() => store("/answer", { ...mine, version })));
  onPress(element("keep-theirs"), () => act(() => store("/answer", { ...mine, answer: theirs })));
}

// `typed` says that the name was searched for, which a double tap cannot do.
function answer(name, typed = false) {
  const picture = element("picture");
  if (!question || (!typed && (settling || !(picture.hidden || picture.complete)))) return;
  act(() => store("/answer", { row: question.number, version: question.version, answer: name, opened: !!opened }));
}

function showRow(row) {
  question = row;
  element("question").hidden = !row;
  element("unsure").disabled = !row;
  element("undo").disabled = !state.last;
  element("undo").hidden = !!opened;
  element("back").hidden = !opened;
  element("remove").hidden = !row?.answer;
  say("done", !row && (state.elsewhere ? "The last rows are open in other tabs." : "No row is left to check."));
  element("last").replaceChildren(...(state.last && !opened ? describeLast(state.last) : []));
  if (!row) return delete element("question").dataset.row;
  element("name").textContent = row.name + (row.again && !opened ? " · asked again" : "");
  say("text", !row.picture && (row.text || "This row has no text to show."));
  say("known", ...(opened ? describeLabels(row) : describeEarlier(row)));
  element("text").scrollTop = 0;
  const picture = make("img", { id: "picture", hidden: !row.picture, alt: "The picture to label" });
  picture.onerror = () => { picture.alt = "The picture could not be read."; };
  if (row.picture) picture.src = address("/picture/" + row.number);
  element("picture").replaceWith(picture);  // a new element never shows the last row's picture
  search.placeholder = `Type to search ${state.classes.length} classes`;
  showChoices();
  element("question").dataset.row = row.number;
  if (scrollY && element("row").getBoundingClientRect().top < 0) element("row").scrollIntoView();
}

function describeEarlier({ earlier }) {
  return earlier.length ? ["Answered before: ", ...describeLooks(earlier), ". Your answer now takes its place."] : [];
}

function describeLast({ answer, given, copies, removed, stands }) {
  if (removed) return ["Last: you removed an answer."];
  const shared = copies ? ` That went for ${counted(copies, "identical row")} too.` : "";
  if (stands !== undefined) return ["Last: you said ", said(answer), " this time. Your first answer, ", said(stands), ", stands until a third look settles it."];
  if (answer === null) return ["Last answer: you could not tell.", shared];
  const label = given === null ? [". It had no label."] : answer === given ? [", as its label did."] : [". Its label was ", named(given), "."];
  return ["Last answer: you said ", named(answer), ...label, shared];
}

// Where names start with a digit, that digit starts a search. It answers only if it is a whole name, as with 0 to 9.
function keysFor(candidates) {
  if (areDigits()) return candidates;
  const starts = state.classes.map((name) => name.match(/^\W*(\d)/)?.[1]).filter(Boolean);
  const free = [..."123456789"].filter((digit) => !starts.includes(digit));
  return 2 * starts.length < state.classes.length ? free : [];
}

function matches(query) {
  const wanted = folded(query);
  const rank = (name) => (name === query ? 0 : folded(name) === wanted ? 1 : folded(name).startsWith(wanted) ? 2 : 3);
  const found = state.classes.filter((name) => wanted.split(" ").every((word) => folded(name).includes(word)));
  const listed = found.sort((a, b) => rank(a) - rank(b)).slice(0, MOST_MATCHES).map((name) => ({ name }));
  say("more", found.length > MOST_MATCHES && `${commas(found.length - MOST_MATCHES)} more classes match. Type more of the name.`);
  return found.length && rank(found[0]) < 2 ? listed : [...listed, { name: query, isNew: true }];
}

function showChoices() {
  const query = search.value.trim();
  const candidates = question?.candidates ?? [];
  const keys = keysFor(candidates);
  say("more");
  choices = query ? matches(query) : candidates.map((name, index) => ({ name, key: keys[index] }));
  // A slip of the fingers must not add a class, so that choice takes an arrow key or a second Enter.
  chosen = query && !choices[0].isNew ? 0 : -1;
  element("choices").replaceChildren(...choices.map(({ name, key, isNew }) => {
    const label = isNew ? make("span", {}, "Add the class “", named(name), "”") : make("span", { dir: "auto" }, ...named(name).childNodes);
    return make("button", { onclick: () => answer(name, !!query) }, key && make("kbd", {}, key), label);
  }));
  markChosen();
}

function markChosen() {
  [...element("choices").children].forEach((button, index) => button.classList.toggle("chosen", index === chosen));
}

views.check = {
  load: async () => ask(await call("/view")),
  key(event, once) {
    const { key, target } = event;
    const typing = target === search;
    const isOwnKey = areDigits() && state.classes.includes(key);
    const keyed = !typing && !search.value && (isOwnKey ? { name: key } : choices.find((choice) => choice.key === key));
    if (key === "ArrowDown" || key === "ArrowUp") {
      if (target === element("text")) return;
      event.preventDefault();
      if (!typing) target.blur();
      chosen = key === "ArrowDown" ? (chosen + 1) % choices.length : (chosen > 0 ? chosen : choices.length) - 1;
      movedByArrow = true;
      markChosen();
    } else if (key === "Enter" && target.tagName !== "BUTTON") {
      const choice = choices[chosen];
      if (choice) once(() => answer(choice.name, movedByArrow || !choice.isNew));
      else if (choices[0]?.isNew) once(() => { chosen = 0; movedByArrow = false; markChosen(); settle(); });
    } else if (key === "Escape") {
      if (opened && !search.value) act(goBack);
      search.value = "";
      search.blur();
      showChoices();
    } else if (key === "?" && !search.value) {
      once(() => answer(null));
    } else if (keyed) {
      once(() => answer(keyed.name));
    } else if (!typing && key.length === 1 && key !== " ") {
      if (key === "/") event.preventDefault();
      search.focus();
    }
  },
};

search.oninput = () => {
  if (!search.value) search.blur();  // so that the number keys answer again
  showChoices();
};
onPress(element("unsure"), () => answer(null));
onPress(element("undo"), undo);
onPress(element("back"), () => act(goBack));
onPress(element("remove"), () => act(() => store("/remove", { row: question.number, version: question.version })));
