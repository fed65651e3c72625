// Keeps a served page up to date, and says so when it cannot. It follows page.js in the same script.
/* global addBehaviour */

const REFRESH_MS = 10_000;

const notice = Object.assign(document.createElement("p"), { className: "unanswered", role: "alert" });
let [lastAnswer, lastText] = [new Date(), ""];

/**
 * Names the elements that a selector finds, so that each can be told again in a newer page.
 * @param {string} selector
 * @returns {Map<string, Element>}
 */
function byName(selector) {
  const named = new Map();
  for (const element of document.querySelectorAll(`main ${selector}`)) {
    let heading = element.closest("main > *");
    while (heading && heading.tagName !== "H2") heading = heading.previousElementSibling;
    const own = element.getAttribute("name") ?? (element.matches("th, details") ? element.textContent : "");
    named.set([heading?.textContent, element.closest("tbody")?.id, own].join("\n"), element);
  }
  return named;
}

/**
 * Shows a newer page, and keeps what the reader has typed, sorted, opened and scrolled.
 * @param {HTMLElement} main
 * @returns {void}
 */
function replaceMain(main) {
  const selectors = ["input:not([type=hidden])", "th", "details", ".scroll"];
  const [focused, before] = [document.activeElement, selectors.map(byName)];
  const offsets = new Map([...before[3].values()].map((frame) => [frame, [frame.scrollLeft, frame.scrollTop]]));
  const { scrollX, scrollY } = window;
  document.querySelector("main")?.replaceWith(main);
  addBehaviour();
  selectors.map(byName).forEach((elements, kind) => {
    for (const [name, element] of elements) {
      const old = before[kind].get(name);
      if (old instanceof HTMLInputElement && element instanceof HTMLInputElement) {
        if (old.value !== old.defaultValue) element.value = old.value;
        element.dispatchEvent(new Event("input"));
        if (old === focused) element.focus({ preventScroll: true });
      } else if (old instanceof HTMLDetailsElement && element instanceof HTMLDetailsElement) {
        element.open = old.open;
      } else if (old instanceof HTMLTableCellElement && element instanceof HTMLElement) {
        if (old.ariaSort) element.click();
        if (old.ariaSort === "descending") element.click();
      } else if (old) {
        [element.scrollLeft, element.scrollTop] = offsets.get(old) ?? [0, 0];
      }
    }
  });
  scrollTo(scrollX, scrollY);
}

/**
 * @param {string} cause
 * @returns {void}
 */
function showOutdated(cause) {
  const since = lastAnswer.toISOString().slice(0, 19).replace("T", " ");
  notice.textContent = `${cause} This page shows what was so at ${since} UTC.`;
  document.body.prepend(notice);
  document.title = "No answer · anyscope";
}

/** @returns {Promise<void>} */
async function refresh() {
  try {
    const reply = await fetch(location.href, { cache: "no-store", signal: AbortSignal.timeout(REFRESH_MS) });
    const text = await reply.text();
    const page = new DOMParser().parseFromString(text, "text/html");
    const main = page.querySelector("main:has(.banner)");
    if (!reply.ok || !(main instanceof HTMLElement)) {
      showOutdated(`The monitor does not give this page: ${reply.status} ${text.slice(0, 200)}`);
      return;
    }
    if (text !== lastText) replaceMain(main);
    [lastAnswer, lastText] = [new Date(), text];
    notice.remove();
    document.title = page.title;
  } catch {
    showOutdated("The monitor has stopped answering.");
  }
}

setInterval(refresh, REFRESH_MS);
