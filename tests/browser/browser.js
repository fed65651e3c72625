// Opens pages in Chromium, and fails on any error, dialog or request that one causes.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { pathToFileURL } from "node:url";

import { chromium } from "playwright-core";

const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath });
const faults = [];

export async function open(file, options = {}) {
  const page = await browser.newPage(options);
  const url = pathToFileURL(file).href;
  page.on("console", (message) => faults.push(message.text()));
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(dialog.message()));
  page.on("request", (request) => request.url() === url || faults.push(request.url()));
  await page.goto(url);
  return page;
}

export async function finish() {
  await browser.close();
  assert.deepEqual(faults, []);
  console.log("all checks passed");
}
