// The earlier answers, and the rows that a number, an id or a file name has found. Any of them can be opened.
const SOURCES = { page: "under Check", look: "under Check", sheet: "in a sheet", suspects: "under Suspects", opened: "by opening the row" };

let entries = null;
let entryStarts = [0];
let sought = "";  // what was typed to open a row, while several rows have that name

const said = (name) => (name === null ? "can't tell" : named(name));
const describeLooks = (looks) => looks.flatMap((name, index) => [index && ", then ", said(name)]);

function describeLabels({ given, votes, answer }) {
  const label = votes ? ["Votes: " + votes] : given === null ? ["No label"] : ["Labelled ", named(given)];
  if (!answer) return label;
  const looks = answer.looks.length > 1 ? [" (each look: ", ...describeLooks(answer.looks), ")"] : [];
  return ["Answered ", make("strong", {}, said(answer.label)), ...looks, make("br"), make("span", { className: "soft" }, ...label)];
}

function showEntry(row) {
  const { answer } = row;
  const time = answer?.time && new Date(answer.time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const entry = make("button", { className: "entry" },
    make("span", {}, rowContent(row), make("span", { className: "soft" }, row.name)),
    make("span", {}, make("span", {}, ...describeLabels(row)), make("span", { className: "soft" }, [time, SOURCES[answer?.source]].filter(Boolean).join(", "))));
  entry.dataset.row = row.number;
  return onPress(entry, () => act(() => openRow(row.number)));
}

async function loadEntries() {
  const query = { start: entryStarts.at(-1), search: sought || element("answers-search").value };
  entries = await call(sought ? "/find" : "/answers", { query });
  const count = describePage(entries, entries.rows.length, sought ? "row" : "answer");
  say("answers-count", count, sought ? ` named “${sought}”` : query.search && " found", entries.total && ". Open one to mend it.");
  element("entries").replaceChildren(...entries.rows.map(showEntry));
  element("answers-previous").disabled = entryStarts.length === 1;
  element("answers-next").disabled = entries.next === null;
  element("answers-next").parentNode.hidden = entryStarts.length === 1 && entries.next === null;
}

async function turnEntriesTo(pages) {
  entryStarts = pages;
  await loadEntries();
  scrollTo(0, 0);
}

async function findRows() {
  const name = element("find").value.trim();
  if (!name) return;
  const { total, rows } = await call("/find", { query: { search: name } });
  if (!total) throw new Error(`No row has the number, id or file name “${name}”.`);
  element("find").value = "";
  if (total === 1) return openRow(rows[0].number);
  [sought, opened] = [name, null];
  await turnEntriesTo([0]);
  display("answers");
}

views.answers = {
  load() {
    if (!opened) [sought, entryStarts] = ["", [0]];
    return loadEntries();
  },
  key(event) {
    const step = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" }[event.key];
    if (step) {
      event.preventDefault();
      (event.target.matches(".entry") ? event.target[step] : element("entries").firstChild)?.focus();
    } else if (event.key.length === 1 && event.key !== " ") {
      if (event.key === "/") event.preventDefault();
      element("answers-search").focus();
    }
  },
};

onSearch(element("answers-search"), () => { sought = ""; return turnEntriesTo([0]); });
onPress(element("answers-next"), () => act(() => turnEntriesTo([...entryStarts, entries.next])));
onPress(element("answers-previous"), () => act(() => turnEntriesTo(entryStarts.slice(0, -1))));
