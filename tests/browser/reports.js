// Drives audit.html and survey.html, in the current folder, in Chromium.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

import { finish, open, printed } from "./browser.js";

const audit = await open("audit.html");
const targets = await audit.locator(".map a").evaluateAll((links) => links.map((link) => link.getAttribute("href")));
assert.ok(targets.length >= 40);
for (const target of new Set(targets)) assert.equal(await audit.locator(`tbody[id="${target.slice(1)}"]`).count(), 1, target);
const marker = audit.locator(".world a").filter({ hasText: "syd of" }).last();
await marker.hover();
assert.equal(await audit.locator(".focused .dots.chosen").count(), 1);
await marker.click();
await audit.locator("details[open]", { hasText: "syd" }).waitFor();

// A node's colour is its state.
const colours = (hasText) => audit.locator(".world .site", { hasText }).evaluateAll((sites) => [...new Set(sites.map((site) => site.classList[1]))]);
assert.deepEqual([await colours(/\)$/), await colours(/: hijack$/)], [["healthy"], ["critical"]]);

const { findings } = JSON.parse(readFileSync("audit.json"));
const pages = await printed(audit);
assert.ok(findings.length > 8);
for (const { id } of findings) assert.ok(pages.some((page) => page.includes(id)), id);
assert.ok(pages.filter((page) => /node\s+fails\s+service/.test(page)).length > 3, "headings are repeated");

// Every row's detail has "identifier", and one node is in Denver.
const search = audit.locator("h2:text('Every node and check') + input");
await search.fill("den");
const shown = () => audit.locator("tbody[id]:visible summary").allTextContents();
assert.deepEqual(await shown(), ["ns1.den.example", "ns2.den.example"]);
assert.match((await printed(audit)).join(""), /2 of 80 rows have “den”/);
await search.fill("dentif");
assert.deepEqual(await shown(), []);

const phone = await open("audit.html", { viewport: { width: 360, height: 700 } });
assert.ok((await phone.locator(".world .site").filter({ hasText: "syd of" }).last().boundingBox()).width >= 9);

const survey = await open("survey.html");
const zones = survey.locator("h2:text('Zones and their addresses') ~ .scroll").first();
assert.equal(await zones.getByText("z1199.").isVisible(), false);
await survey.locator("h2:text('Zones and their addresses') + input").fill("z1199.");
assert.match(await zones.locator("tbody:visible").innerText(), /^z1199\.\s.*198\.18\.4\.175\s*$/);
await survey.getByRole("button", { name: "Show all" }).first().click();
assert.equal(await survey.locator(".scroll").first().locator("tbody:visible").count(), 1200);

await finish();
