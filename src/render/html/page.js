// Adds sorting, searching and a theme switch. The page is complete without it.
"use strict";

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
 * @param {HTMLTableElement} table
 * @returns {void}
 */
function addControls(table) {
  for (const heading of table.rows[0].cells) {
    const button = document.createElement("button");
    button.type = "button";
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => sortBy(table, heading));
  }
  const search = document.createElement("input");
  search.type = "search";
  search.placeholder = "Search";
  search.ariaLabel = "Search this table";
  const status = document.createElement("span");
  status.className = "status";
  status.role = "status";
  search.addEventListener("input", () => {
    const wanted = search.value.trim().toLowerCase();
    const bodies = [...table.tBodies];
    for (const body of bodies) body.hidden = !body.textContent?.toLowerCase().includes(wanted);
    const shown = bodies.filter((body) => !body.hidden).length;
    status.textContent = wanted ? `${shown} of ${bodies.length}` : "";
  });
  table.parentElement?.before(search, status);
}

/**
 * Pointing at a node on a map fades the vantage points of all the others.
 * @param {Element} map
 * @param {Event} event
 * @returns {void}
 */
function highlight(map, event) {
  const link = event.type === "mouseover" && event.target instanceof Element ? event.target.closest("a") : null;
  const anchor = link?.getAttribute("href")?.slice(1);
  map.classList.toggle("focused", Boolean(anchor));
  map.querySelector(".chosen")?.classList.remove("chosen");
  if (anchor) document.getElementById(`${anchor}-dots`)?.classList.add("chosen");
}

/** @returns {void} */
function openLinkedRow() {
  const body = document.getElementById(location.hash.slice(1));
  const details = body?.querySelector("details");
  if (!body || !details) return;
  body.hidden = false;
  details.open = true;
  details.querySelector("summary")?.focus();
}

/** @returns {void} */
function switchTheme() {
  const { dataset } = document.documentElement;
  const dark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = dark ? "light" : "dark";
}

for (const table of document.querySelectorAll(".searchable > table")) {
  if (table instanceof HTMLTableElement) addControls(table);
}
for (const map of document.querySelectorAll(".map")) {
  for (const type of ["mouseover", "mouseleave"]) map.addEventListener(type, (event) => highlight(map, event));
}
const themeButton = document.getElementById("theme");
themeButton?.removeAttribute("hidden");
themeButton?.addEventListener("click", switchTheme);
addEventListener("hashchange", openLinkedRow);
openLinkedRow();
