// Prints the milliseconds that Chromium takes to load and lay out a page.
import { argv, exit } from "node:process";

import { open } from "./browser.js";

const page = await open(argv[2]);
console.log(await page.evaluate("document.body.offsetHeight && Math.round(performance.now())"));
await page.context().browser().close();
exit(0);
