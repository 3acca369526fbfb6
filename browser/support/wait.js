import { setTimeout as sleep } from "node:timers/promises";

/** Long enough for a busy machine. A test that passes never waits this long. */
export const PATIENCE_MS = 30_000;

/**
 * Retries `check` until it stops throwing, and gives its result.
 * @template Result
 * @param {() => Result | Promise<Result>} check
 * @returns {Promise<Result>}
 */
export async function eventually(check) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await sleep(100);
    }
  }
}
