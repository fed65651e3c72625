// Starts a monitor in the current folder, and drives its site in Chromium.
import assert from "node:assert/strict";
import { execSync, spawn } from "node:child_process";
import { once } from "node:events";
import { setTimeout } from "node:timers/promises";

import { collidingLabels, finish, open, printed } from "./browser.js";

const SITE = "http://127.0.0.1:9954/";
const PHONE = { viewport: { width: 360, height: 640 } };

async function startMonitor() {
  const monitor = spawn("anyscope", ["monitor", "monitor.toml", "--seconds", "240"], { stdio: "ignore" });
  process.on("exit", () => monitor.kill());
  for (let attempt = 0; attempt < 300 && !(await fetch(SITE).catch(() => null))?.ok; attempt++) await setTimeout(100);
  return monitor;
}

const monitor = await startMonitor();
const banner = (page) => page.locator(".banner").innerText();
const follow = (page, name) => page.getByRole("link", { name, exact: true }).first().click();
const json = async (query) => (await fetch(`${SITE}?${query}&format=json`)).json();

// The first screen of a phone.
const phone = await open(SITE, PHONE);
assert.match(await banner(phone), /^Critical for 3 hours, since \d{4}-/);
for (const fact of [/Data: 1\d minutes old/, /Monitor: working/, /Alerts: \d+ undelivered/, /Silenced: nothing/]) {
  assert.match(await banner(phone), fact);
}
const headline = await phone.locator("h1").boundingBox();
assert.ok(headline.y + headline.height < PHONE.viewport.height);

// From the zone down to a node, and on to its finding.
const page = await open(SITE);
for (const name of ["example.", "Beta", "192.0.2.2", "ams"]) await follow(page, name);
assert.equal(await page.title(), "Critical: ams · anyscope");
assert.equal(await page.locator(".chart:has(.line)").count(), 4);
const { nodes } = await json("address=192.0.2.2&node=ams");
assert.deepEqual(nodes[0].runs.map((run) => run.answered > 0).slice(-5), [true, false, false, false, false]);
await follow(page, "critical: outage");
assert.equal(await page.locator("tbody", { hasText: "near-ams-" }).count(), 3);
const commands = await page.locator("pre").allTextContents();
const repeated = execSync(`${commands.find((line) => line.includes(" audit ")).trim()} --json || true`);
assert.ok(page.url().includes(JSON.parse(repeated).findings[0].id));

// A healthy node of the same name has no part in that, and an ended finding is only in its own period.
assert.equal((await json("address=192.0.2.1&node=ams")).state, "healthy");
assert.deepEqual([(await json("provider=Beta")).ended.length, (await json("provider=Beta&period=6h")).ended.length], [1, 0]);
assert.deepEqual((await json("zone=example")).providers.map(({ name, state }) => `${name} ${state}`), ["Beta critical", "Alpha healthy"]);
for (const [query, status] of [["zone=other", 404], ["finding=0", 404], ["period=x", 400], ["start=2030-01-01", 400]]) {
  assert.equal((await fetch(`${SITE}?${query}`)).status, status, query);
}

// The search, and a period of one's own.
await page.getByPlaceholder("Zone, node or finding").fill("FRA");
await page.keyboard.press("Enter");
await page.getByText("4 nodes, 1 finding").waitFor();
await follow(page, "fra");
await page.getByLabel("start").fill("2026-01-01T00:00");
await page.getByLabel("stop").fill("2026-01-02T00:00");
await page.getByRole("button", { name: "Show" }).click();
await page.getByText("The history has no run of this period.").waitFor();
assert.match(page.url(), /node=fra/);

// Every link of the site leads to a view, which is there as JSON too and fits a phone.
const views = new Set([`${SITE}?`]);
const drawn = new Set();
for (const url of views) {
  const [reply, asJson] = await Promise.all([fetch(url), fetch(`${url}&format=json`)]);
  assert.deepEqual([reply.status, (await asJson.json()).version], [200, 1], url);
  for (const [, link] of (await reply.text()).matchAll(/href="(\?[^"]*)"/g)) {
    if (!/period=|format=/.test(link)) views.add(SITE + link.replaceAll("&amp;", "&"));
  }
  const kind = [...new URL(url).searchParams.keys()].join();
  if (drawn.has(kind)) continue;
  drawn.add(kind);
  await phone.goto(url);
  assert.deepEqual([await phone.evaluate("document.documentElement.scrollWidth"), await collidingLabels(phone)], [360, []], url);
}
assert.equal(views.size, 1 + 1 + 2 + 4 + 12 + 2 + 2);

await page.goto(`${SITE}?sla=icann`);
const report = (await printed(page)).join("");
assert.ok(report.includes("Addresses of Beta") && !report.includes("undelivered"), report);

// A silence shows without a reload, and what the reader has typed stays.
await page.goto(SITE);
await page.getByPlaceholder("Zone, node or finding").fill("am");
execSync(commands.find((line) => line.includes("--until")), { stdio: "ignore" });
await page.locator(".banner.quiet").waitFor();
assert.match(await banner(page), /Silenced: outage at ams of 192.0.2.2, until \d{4}-/);
assert.equal(await page.title(), "Silenced: monitor · anyscope");
await page.keyboard.type("s");
assert.equal(await page.getByPlaceholder("Zone, node or finding").inputValue(), "ams");

monitor.kill();
await once(monitor, "exit");
await page.getByRole("alert").getByText("has stopped answering").waitFor();
assert.equal(await page.title(), "No answer · anyscope");
const again = await startMonitor();
await page.getByRole("alert").waitFor({ state: "detached" });
assert.equal(await page.title(), "Silenced: monitor · anyscope");

await finish();
again.kill();
