// A small web server on loopback, which stands in for a publisher's site or a DSP.

import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

/** @typedef {{path: string, query: URLSearchParams, body: any}} Visit The body is parsed JSON, or null. */
/** @typedef {{status?: number, headers?: Record<string, string>, body?: string}} Answer */
/** @typedef {Awaited<ReturnType<typeof startSite>>} Site */

export async function startSite() {
  /** @type {Map<string, (visit: Visit) => Answer>} */
  const routes = new Map();
  /** @type {Visit[]} */
  const log = [];
  const server = createServer(async (request, response) => {
    const { pathname, searchParams } = new URL(request.url ?? "/", "http://localhost");
    const sent = await text(request).catch(() => "");
    const visit = { path: pathname, query: searchParams, body: sent ? JSON.parse(sent) : null };
    log.push(visit);
    const { status = 200, headers, body } = routes.get(pathname)?.(visit) ?? { status: 204 };
    // A cached pixel would hide that it was fired twice.
    response.writeHead(status, { "cache-control": "no-store", ...headers }).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  return {
    url: `http://127.0.0.1:${port}`,
    routes,
    /** @param {string} path */
    visits: (path) => log.filter((visit) => visit.path === path),
    stop() {
      server.close();
      server.closeAllConnections();
    },
  };
}

/**
 * @param {string} body
 * @param {Record<string, string>} [headers]
 * @returns {Answer}
 */
export function html(body, headers) {
  return { headers: { "content-type": "text/html; charset=utf-8", ...headers }, body };
}

/**
 * @param {unknown} value
 * @returns {Answer}
 */
export function json(value) {
  return { headers: { "content-type": "application/json" }, body: JSON.stringify(value) };
}
