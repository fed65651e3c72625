// Drives demo.html and hostile.html, in the current folder, in Chromium.
import assert from "node:assert/strict";

import { finish, open } from "./browser.js";

const names = (page) => page.locator("summary:visible").allTextContents();
const background = (page) => page.evaluate("getComputedStyle(document.body).backgroundColor");

const page = await open("demo.html");
assert.match(await page.textContent("h1"), /shows 7 nodes/);

await page.getByRole("button", { name: "median ms" }).click();
await page.getByRole("button", { name: "median ms" }).press("Enter");
assert.deepEqual((await names(page)).slice(0, 3), ["sin", "lhr", "gru"]);

await page.getByRole("searchbox").first().fill("NAIROBI");
assert.deepEqual(await names(page), ["fra"]);

// Only the row's detail has that word, so the search has opened it.
assert.match(await page.locator("svg.graph:visible").textContent(), /ns2\.fra\.example/);
await page.locator("summary:visible").press("Enter");
assert.equal(await page.locator("svg.graph:visible").count(), 0);

await page.locator(".world a").filter({ hasText: "sin:" }).click();
await page.locator("svg.graph:visible").filter({ hasText: "ns1.sin.example" }).waitFor();

const light = await background(page);
await page.getByRole("button", { name: "Switch theme" }).click();
const dark = await background(page);
assert.notEqual(dark, light);
assert.equal(await background(await open("demo.html", { colorScheme: "dark" })), dark);
await page.emulateMedia({ media: "print" });
assert.equal(await background(page), light);

const plain = await open("demo.html", { javaScriptEnabled: false });
await plain.locator("summary").first().click();
assert.equal(await plain.locator("svg.graph:visible").count(), 1);

for (const file of ["demo.html", "hostile.html"]) {
  const phone = await open(file, { viewport: { width: 360, height: 700 } });
  await phone.locator("summary").first().click();
  assert.equal(await phone.evaluate("document.documentElement.scrollWidth"), 360, file);
}

const hostile = await open("hostile.html");
assert.ok((await names(hostile)).includes("</script><img src=x onerror=alert(1)>"));
assert.equal(await hostile.locator("img").count(), 0);

await finish();
