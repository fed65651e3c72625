// Adds sorting, searching and a theme switch. The page is complete without it.
"use strict";

/** The style sheet lays out only this many rows of a table, until it has the class `whole`. */
const FIRST_ROWS = 1000;

/**
 * What a row sorts by in a column: a number, text, or null for an empty cell.
 * @param {HTMLTableSectionElement} body
 * @param {number} column
 * @returns {number | string | null}
 */
function sortKey(body, column) {
  const cell = body.rows[0].cells[column];
  return cell.dataset.value === undefined ? cell.textContent || null : Number(cell.dataset.value);
}

/**
 * @param {HTMLTableElement} table
 * @param {HTMLTableCellElement} heading
 * @returns {void}
 */
function sortBy(table, heading) {
  const direction = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of table.rows[0].cells) other.ariaSort = null;
  heading.ariaSort = direction > 0 ? "ascending" : "descending";
  const collator = new Intl.Collator("en", { numeric: true });
  const rows = [...table.tBodies].map((body) => ({ body, key: sortKey(body, heading.cellIndex) }));
  rows.sort(({ key: a }, { key: b }) => {
    if (a === null || b === null) return Number(a === null) - Number(b === null);
    if (typeof a === "number" && typeof b === "number") return direction * (a - b);
    return direction * collator.compare(String(a), String(b));
  });
  for (const { body } of rows) table.append(body);
}

/**
 * The text of a row's detail, without the tooltips of its drawings.
 * @param {HTMLTableSectionElement} body
 * @returns {string}
 */
function detailText(body) {
  const parts = body.rows[1]?.querySelectorAll("h3, p, li, td, pre, text") ?? [];
  return [...parts].map((part) => part.textContent).join("\n");
}

/**
 * Hides the rows that do not show some text. If none does, those that have it as a whole word in their
 * detail are opened instead, so that every row that stays shows why.
 * @param {HTMLTableSectionElement[]} bodies
 * @param {string} wanted In lower case.
 * @returns {number} How many rows stay.
 */
function filterRows(bodies, wanted) {
  const cellsOf = (/** @type {HTMLTableSectionElement} */ body) => [...body.rows[0].cells];
  let found = bodies.filter((body) => cellsOf(body).some((cell) => cell.textContent?.toLowerCase().includes(wanted)));
  const isInDetail = found.length === 0;
  if (isInDetail) {
    const escaped = wanted.replace(/[$()*+./?[\\\]^{|}]/g, "\\$&");
    const word = new RegExp(`(?<![\\p{L}\\p{N}])${escaped}(?![\\p{L}\\p{N}])`, "iu");
    found = bodies.filter((body) => word.test(detailText(body)));
  }
  const staying = new Set(found);
  for (const body of bodies) {
    body.hidden = !staying.has(body);
    const details = body.querySelector("details");
    const mustOpen = isInDetail && !body.hidden;
    if (details && (mustOpen || details.classList.contains("found"))) {
      details.open = details.classList.toggle("found", mustOpen);
    }
  }
  return found.length;
}

/**
 * @param {HTMLTableElement} table
 * @param {HTMLElement} frame The element around it.
 * @returns {void}
 */
function addControls(table, frame) {
  for (const heading of table.rows[0].cells) {
    const button = Object.assign(document.createElement("button"), { type: "button" });
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => sortBy(table, heading));
  }
  const search = Object.assign(document.createElement("input"), { type: "search", placeholder: "Search" });
  search.ariaLabel = "Search this table";
  const status = Object.assign(document.createElement("span"), { className: "status", role: "status" });
  const more = Object.assign(document.createElement("button"), { type: "button", className: "more" });
  more.textContent = "Show all";
  const all = table.tBodies.length;
  let isCut = all > FIRST_ROWS;
  const showStatus = (/** @type {string} */ wanted, /** @type {number} */ found) => {
    const [shown, first, whole] = [found, FIRST_ROWS, all].map((count) => count.toLocaleString("en"));
    const ofCut = isCut ? `The first ${first} of ${whole} rows. The search covers all.` : "";
    status.textContent = wanted ? `${shown} of ${whole} rows have “${wanted}”.` : ofCut;
    status.classList.toggle("filtered", Boolean(wanted));
    more.hidden = !isCut || Boolean(wanted);
    frame.classList.toggle("whole", more.hidden);
  };
  search.addEventListener("input", () => {
    const wanted = search.value.trim().toLowerCase();
    showStatus(wanted, filterRows([...table.tBodies], wanted));
  });
  const showAll = () => {
    [isCut, search.value] = [false, ""];
    search.dispatchEvent(new Event("input"));
  };
  more.addEventListener("click", showAll);
  // A link to a row that is not shown sends this.
  frame.addEventListener("show-all", showAll);
  showStatus("", all);
  frame.before(search, status, more);
}

/**
 * Pointing at a node on a map fades the vantage points of all the others.
 * @param {Element} map
 * @param {Event} event
 * @returns {void}
 */
function highlight(map, event) {
  const link = event.type === "mouseover" && event.target instanceof Element ? event.target.closest("a") : null;
  const id = link?.dataset.dots;
  map.classList.toggle("focused", Boolean(id));
  map.querySelector(".chosen")?.classList.remove("chosen");
  if (id) document.getElementById(id)?.classList.add("chosen");
}

/** @returns {void} */
function openLinkedRow() {
  const body = document.getElementById(location.hash.slice(1));
  const details = body?.querySelector("details");
  if (!body || !details) return;
  if (!body.checkVisibility()) body.closest(".scroll")?.dispatchEvent(new Event("show-all"));
  details.open = true;
  details.querySelector("summary")?.focus();
}

/** @returns {void} */
function switchTheme() {
  const { dataset } = document.documentElement;
  const dark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = dark ? "light" : "dark";
}

/** @returns {void} */
function addBehaviour() {
  for (const table of document.querySelectorAll(".searchable > table")) {
    if (table instanceof HTMLTableElement && table.parentElement) addControls(table, table.parentElement);
  }
  for (const map of document.querySelectorAll(".map")) {
    for (const type of ["mouseover", "mouseleave"]) map.addEventListener(type, (event) => highlight(map, event));
  }
}

addBehaviour();
const themeButton = document.getElementById("theme");
themeButton?.removeAttribute("hidden");
themeButton?.addEventListener("click", switchTheme);
addEventListener("hashchange", openLinkedRow);
openLinkedRow();
