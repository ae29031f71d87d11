// The suspects in their groups. A mark is an answer, and is sent the moment that it is made.
let saving = Promise.resolve();  // marks go one after another, and every other action waits for them
let unsent = 0;
let listing = null;
let starts = [0];  // of this page and those before it
let cards = [];
let focused = 0;

async function loadSuspects() {
  // The order is renewed only on the first page.
  const fresh = starts.length === 1 && !opened ? { fresh: 1 } : {};
  listing = await call("/suspects", { query: { start: starts.at(-1), search: element("suspects-search").value, ...fresh } });
  if (!listing.groups.length && starts.length > 1) {
    starts.pop();
    return loadSuspects();
  }
  cards = [];
  element("groups").replaceChildren(...listing.groups.map(showGroup));
  element("groups").classList.toggle("pictures", cards.some(({ row }) => row.picture));
  element("suspects-count").textContent = describePage(listing, cards.length, "suspect") + " that nobody has checked";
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
    const isRepeat = card.mark === group[side];
    if (!isRepeat || performance.now() - card.marked > DOUBLE_TAP_MS) mark([card], isRepeat ? null : side);
    card.marked = performance.now();
  });
  const other = onPress(make("button", { className: "other" }, "Other…"), () => { focused = index; act(() => openRow(row.number)); });
  const votes = row.votes && make("div", { className: "soft" }, "Votes: " + row.votes);
  const node = make("article", { onclick: () => { focused = index; showMarks(); } },
    make("div", {}, rowContent(row), make("div", { className: "soft" }, row.name), votes),
    make("div", { className: "verdict" }, choice("likely"), choice("given"), other));
  node.dataset.row = row.number;
  const card = { row, group, node, mark: null, saved: null, marked: -Infinity };
  cards.push(card);
  return node;
}

function showMarks() {
  cards.forEach(({ group, node, mark }, index) => {
    node.classList.toggle("focused", index === focused);
    for (const side of ["likely", "given"]) node.querySelector("." + side).ariaPressed = mark === group[side];
  });
  element("accept-rest").disabled = cards.every(({ mark }) => mark !== null);
  element("undo-suspects").disabled = !unsent && !state.undoable.includes("suspects");
  element("suspects-previous").disabled = starts.length === 1;
  element("suspects-next").disabled = listing.next === null;
  element("suspects-next").parentNode.hidden = starts.length === 1 && listing.next === null;
}

// Take the server's word on these rows, and return whether all of them are on this page.
function showSaved(marks) {
  const own = cards.filter(({ row }) => row.number in marks);
  for (const card of own) card.saved = marks[card.row.number];
  if (!unsent) for (const card of cards) card.mark = card.saved;
  showMarks();
  return own.length === Object.keys(marks).length;
}

// A `side` of null takes the marks away.
function mark(chosen, side) {
  if (!chosen.length) return;
  const answers = Object.create(null);
  for (const card of chosen) (answers[(card.mark = side && card.group[side]) ?? ""] ??= []).push(card.row.number);
  unsent += 1;
  for (const id of ["error", "undone"]) say(id);
  say("saved", "Saving…");
  showMarks();
  saving = saving.then(async () => {
    let marks = {};
    try {
      ({ marks } = state = await call("/answer-suspects", { body: { answers } }));
      showStatus(state);
      if (state.differing) say("error", `${counted(state.differing, "row")} had been answered otherwise elsewhere, and kept that answer. To replace it, mark it again.`);
    } catch (error) {
      say("error", error.message);
    }
    unsent -= 1;
    showSaved(marks);
    if (!unsent) say("saved", `Saved ${counted(cards.filter(({ saved }) => saved !== null).length, "answer")}.`);
  });
}

// The exceptions are often marked first, so those stay, unless the whole group has marks.
function markGroup(group, side) {
  const own = cards.filter((card) => card.group === group);
  mark(own.some((card) => card.mark === null) ? own.filter((card) => card.mark === null) : own, side);
}

const acceptRest = () => mark(cards.filter((card) => card.mark === null), "likely");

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

const showRest = () => act(() => turnTo(starts));

async function turnTo(pages) {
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
    if (!card) return;
    if (key.startsWith("arrow")) {
      event.preventDefault();
      event.target.blur();
      const step = key === "arrowright" || key === "arrowdown" ? 1 : -1;
      moveTo(key === "arrowup" || key === "arrowdown" ? cardBeyond(step) : focused + step);
    } else if (side) {
      once(() => {
        if (event.shiftKey) markGroup(card.group, side);
        else mark([card], side);
        moveTo(1 + (event.shiftKey ? cards.findLastIndex(({ group }) => group === card.group) : focused));
      });
    } else if (key === "delete" || key === "backspace") {
      once(() => mark([card], null));
    } else if (key !== "enter" || event.target.tagName !== "BUTTON") {
      const action = { e: acceptRest, o: () => act(() => openRow(card.row.number)), enter: showRest, n: nextSuspects, p: previousSuspects }[key];
      if (action) once(action);
    }
  },
};

onSearch(element("suspects-search"), () => turnTo([0]));
onPress(element("accept-rest"), acceptRest);
onPress(element("go-on"), showRest);
onPress(element("undo-suspects"), undo);
onPress(element("suspects-next"), nextSuspects);
onPress(element("suspects-previous"), previousSuspects);
