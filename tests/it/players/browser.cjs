// What the browser tests share: Chromium, and servers on loopback.

const http = require("node:http");
const { once } = require("node:events");
const { chromium } = require("playwright-core");

/** Only a test that has hung waits this long. */
const PATIENCE_MS = 120_000;

/** Runs `steps` with a browser, and then ends the process, with 1 if they have failed. */
async function withBrowser(steps) {
  // The browser does nothing in the background, and can reach nothing but loopback.
  const args = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
    "--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--autoplay-policy=no-user-gesture-required",
  ];
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, args });
  try {
    await steps(browser);
  } catch (error) {
    console.error(error);
    process.exitCode = 1;
  }
  await browser.close();
  process.exit();
}

/** Serves on a free port. `answer` is given a request's URL, body and headers, and gives `{status, type, body}`. */
async function serve(answer) {
  const server = http.createServer(async (request, response) => {
    const chunks = await request.toArray().catch(() => []);
    const url = new URL(request.url, "http://127.0.0.1");
    const { status = 200, type, body } = await answer(url, Buffer.concat(chunks).toString(), request);
    if (type) response.setHeader("content-type", type);
    response.writeHead(status, { "access-control-allow-origin": "*", "access-control-allow-headers": "*" }).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${server.address().port}/`;
}

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Waits until `probe` gives a value. */
async function eventually(what, probe, patience = PATIENCE_MS) {
  for (const start = Date.now(); Date.now() - start < patience; await sleep(100)) {
    const value = await probe();
    if (value) return value;
  }
  throw new Error(`gave up waiting for ${what}`);
}

module.exports = { PATIENCE_MS, eventually, serve, sleep, withBrowser };
