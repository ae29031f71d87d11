// The suspects in their groups. A mark is only a note on this page until it is saved.
const marks = new Map();  // from a row to the name of its class

let listing = null;
let starts = [0];  // of this page and those before it
let cards = [];
let focused = 0;

async function loadSuspects() {
  // The order is renewed only on the first page, and never under marks that are not saved.
  const fresh = starts.length === 1 && !marks.size && !opened ? { fresh: 1 } : {};
  listing = await call("/suspects", { query: { start: starts.at(-1), search: element("suspects-search").value, ...fresh } });
  if (!listing.groups.length && starts.length > 1) {
    starts.pop();
    return loadSuspects();
  }
  cards = [];
  element("groups").replaceChildren(...listing.groups.map(showGroup));
  element("groups").classList.toggle("pictures", cards.some(({ row }) => row.picture));
  element("suspects-count").textContent = describePage(listing, cards.length, "suspect") + " that nobody has checked";
  // What is saved is always on the screen, so a mark goes with its row.
  const shown = new Set(cards.map(({ row }) => row.number));
  const lost = [...marks.keys()].filter((number) => !shown.has(number) && marks.delete(number)).length;
  if (lost) say("error", `${counted(lost, "marked row")} had been answered elsewhere, and kept that answer. See Answers.`);
  focused = Math.max(Math.min(focused, cards.length - 1), 0);
  showMarks();
}

function showGroup(group) {
  const own = group.rows.map((row) => makeCard(row, group));
  const size = own.length < group.size ? `${own.length} of ${commas(group.size)}` : own.length;
  const forAll = (words, side) => onPress(make("button", { className: side }, words), () => markGroup(group, side));
  return make("section", { className: "card group" },
    make("div", { className: "group-head" },
      make("h2", {}, "Labelled ", named(group.given), ", may be ", named(group.likely), " ", make("span", { className: "soft" }, `· ${size}`)),
      own.length > 1 && make("div", { className: "buttons" }, forAll("Accept all", "likely"), forAll("Reject all", "given"))),
    make("div", { className: "suspect-rows" }, ...own));
}

function makeCard(row, group) {
  const index = cards.length;
  const choice = (side) => onPress(make("button", { className: side, title: side === "likely" ? "Accept" : "Reject" }, named(group[side])), () => {
    focused = index;
    if (marks.get(row.number) === group[side] && performance.now() - card.marked > DOUBLE_TAP_MS) marks.delete(row.number);
    else marks.set(row.number, group[side]);
    card.marked = performance.now();
    showMarks();
  });
  const other = onPress(make("button", { className: "other" }, "Other…"), () => { focused = index; act(() => openRow(row.number)); });
  const votes = row.votes && make("div", { className: "soft" }, "Votes: " + row.votes);
  const node = make("article", { onclick: () => { focused = index; showMarks(); } },
    make("div", {}, rowContent(row), make("div", { className: "soft" }, row.name), votes),
    make("div", { className: "verdict" }, choice("likely"), choice("given"), other));
  node.dataset.row = row.number;
  const card = { row, group, node, marked: -Infinity };
  cards.push(card);
  return node;
}

function showMarks() {
  cards.forEach(({ row, group, node }, index) => {
    node.classList.toggle("focused", index === focused);
    for (const side of ["likely", "given"]) node.querySelector("." + side).ariaPressed = marks.get(row.number) === group[side];
  });
  element("save").lastChild.textContent = marks.size ? `Save ${counted(marks.size, "answer")}` : "Save";
  element("save").disabled = element("clear-marks").disabled = !marks.size;
  element("accept-rest").disabled = marks.size === cards.length;
  element("undo-suspects").disabled = !marks.size && !state.undoable.includes("suspects");
  element("suspects-search").disabled = marks.size > 0;
  element("suspects-previous").disabled = starts.length === 1;
  element("suspects-next").disabled = listing.next === null;
  element("suspects-next").parentNode.hidden = starts.length === 1 && listing.next === null;
  if (marks.size) say("saved");
  call("/status").catch(() => null);  // so that Finish in another tab knows of the marks at once
}

function unmarkLast() {
  marks.delete([...marks.keys()].pop());
  showMarks();
}

function requireNoMarks() {
  if (marks.size) throw new Error(`${counted(marks.size, "marked suspect")} not saved yet. Save or clear the marks first.`);
}

function markGroup(group, side) {
  for (const row of group.rows) marks.set(row.number, group[side]);
  showMarks();
}

function acceptRest() {
  for (const { row, group } of cards) if (!marks.has(row.number)) marks.set(row.number, group.likely);
  showMarks();
}

function moveTo(index) {
  focused = Math.max(Math.min(index, cards.length - 1), 0);
  showMarks();
  cards[focused]?.node.scrollIntoView({ block: "nearest" });
}

// The card on the next line above or below that is nearest to this one.
function cardBeyond(direction) {
  const here = cards[focused].node.getBoundingClientRect();
  const distance = ({ node }) => {
    const { top, left } = node.getBoundingClientRect();
    return direction * (top - here.top) > 1 ? 100 * Math.abs(top - here.top) + Math.abs(left - here.left) : Infinity;
  };
  const distances = cards.map(distance);
  return Math.min(...distances) === Infinity ? focused : distances.indexOf(Math.min(...distances));
}

const saveMarks = () => marks.size && act(async () => {
  const answers = Object.create(null);
  for (const [number, name] of marks) (answers[name] ??= []).push(number);
  state = await call("/answer-suspects", { body: { answers } });
  const { saved, differing } = state;
  marks.clear();
  showStatus(state);
  await turnTo(starts);
  say("saved", `Saved ${counted(saved, "answer")}.`);
  say("error", differing && `${counted(differing, "row")} had been answered otherwise in another tab, and kept that answer. See Answers.`);
});

async function turnTo(pages) {
  requireNoMarks();
  starts = pages;
  focused = 0;
  await loadSuspects();
  scrollTo(0, 0);
  settle();
}

const nextSuspects = () => listing.next !== null && act(() => turnTo([...starts, listing.next]));
const previousSuspects = () => starts.length > 1 && act(() => turnTo(starts.slice(0, -1)));

views.suspects = {
  load: loadSuspects,
  key(event, once) {
    const card = cards[focused];
    // A keyboard with another alphabet has its letters in the same places.
    const key = /^[^\x00-\x7f]$/.test(event.key) ? event.code.replace("Key", "").toLowerCase() : event.key.toLowerCase();
    const side = { a: "likely", r: "given" }[key];
    if (key === "/") return once(() => element("suspects-search").focus());
    if (!card || busy) return;
    if (key.startsWith("arrow")) {
      event.preventDefault();
      event.target.blur();
      const step = key === "arrowright" || key === "arrowdown" ? 1 : -1;
      moveTo(key === "arrowup" || key === "arrowdown" ? cardBeyond(step) : focused + step);
    } else if (side) {
      once(() => {
        if (event.shiftKey) markGroup(card.group, side);
        else marks.set(card.row.number, card.group[side]);
        moveTo(1 + (event.shiftKey ? cards.findLastIndex(({ group }) => group === card.group) : focused));
      });
    } else if (key === "delete" || key === "backspace") {
      once(() => { marks.delete(card.row.number); showMarks(); });
    } else if (key !== "enter" || event.target.tagName !== "BUTTON") {
      const action = { e: acceptRest, o: () => act(() => openRow(card.row.number)), enter: saveMarks, n: nextSuspects, p: previousSuspects }[key];
      if (action) once(action);
    }
  },
};

onSearch(element("suspects-search"), () => turnTo([0]));
onPress(element("accept-rest"), acceptRest);
onPress(element("save"), saveMarks);
onPress(element("clear-marks"), () => { marks.clear(); showMarks(); });
onPress(element("undo-suspects"), undo);
onPress(element("suspects-next"), nextSuspects);
onPress(element("suspects-previous"), previousSuspects);
