// Drives the status page of `demo monitor`, in the current folder, in Chromium.
import assert from "node:assert/strict";

import { finish, open } from "./browser.js";

const page = await open("status.html");
assert.match(await page.textContent("h1"), /hijack at the node lax/);

assert.match(await page.textContent("main"), /data are made up/);

const lane = (node) => page.locator(".lanes .label", { hasText: new RegExp(`^${node}$`) }).locator("+ svg");
assert.equal(await lane("ams").getAttribute("aria-label"), "no finding");
assert.match(await lane("gru").getAttribute("aria-label"), /critical/);
assert.match(await lane("sin").getAttribute("aria-label"), /warning/);

assert.equal(await page.getByText("203.0.113.66").first().isVisible(), true);
const evidence = page.getByText("203.0.113.66").last();
assert.equal(await evidence.isVisible(), false);
await page.locator("summary", { hasText: "hijack" }).click();
assert.equal(await evidence.isVisible(), true);

const phone = await open("status.html", { viewport: { width: 360, height: 700 } });
await phone.locator("summary").first().click();
assert.equal(await phone.evaluate("document.documentElement.scrollWidth"), 360);

await finish();
