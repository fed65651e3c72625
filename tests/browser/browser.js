// Opens pages in Chromium, and fails on any error, dialog or request that one causes.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { pathToFileURL } from "node:url";

import { chromium } from "playwright-core";

const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath });
const faults = [];

/** `place` is a file, or the URL of a site on loopback, which may ask its own origin for more. */
export async function open(place, options = {}) {
  const page = await browser.newPage(options);
  const isSite = place.startsWith("http://127.0.0.1:");
  const url = isSite ? place : pathToFileURL(place).href;
  const isOwn = (other) => (isSite ? new URL(other).origin === new URL(url).origin : other === url);
  // A site that is stopped on purpose makes its page's requests fail, and the browser draws its own date fields.
  const isExpected = (text) => isSite && /^data:|ERR_CONNECTION_REFUSED/.test(text);
  page.on("console", (message) => isExpected(message.text()) || faults.push(message.text()));
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(dialog.message()));
  page.on("request", (request) => isOwn(request.url()) || isExpected(request.url()) || faults.push(request.url()));
  await page.goto(url);
  return page;
}

/** The text of each page that a printer would make. */
export async function printed(page) {
  const text = execFileSync("pdftotext", ["-layout", "-", "-"], { input: await page.pdf(), encoding: "utf8" });
  return text.split("\f").slice(0, -1);
}

/** The labels of the charts and timelines that run into a neighbour. */
export function collidingLabels(page) {
  return page.locator(".lanes .axis, figure.chart svg").evaluateAll((axes) =>
    axes.flatMap((axis) => {
      const labels = [...axis.querySelectorAll("span, text")].filter((label) => label.checkVisibility());
      // A line of text is higher than its letters.
      const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top + 3 < b.bottom && b.top + 3 < a.bottom;
      const collides = (one) => (other) => other !== one && overlap(one.getBoundingClientRect(), other.getBoundingClientRect());
      return labels.filter((one) => labels.some(collides(one))).map((label) => label.textContent);
    }),
  );
}

export async function finish() {
  await browser.close();
  assert.deepEqual(faults, []);
  console.log("all checks passed");
}
