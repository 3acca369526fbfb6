// The playground's made-up user and chat, and the ad requests that they lead to.

/** @typedef {{role: "user" | "assistant", content: string}} Message */

export class Conversation {
  // Each chat has a new user, so that pacing and DSPs' own caps start afresh.
  #userId = randomId("console-user");
  #chatId = randomId("console-chat");
  /** @type {Message[]} */
  #messages = [];

  /**
   * Adds a turn, and gives the request for the ad that follows it.
   * @param {string} question
   * @param {string} reply
   */
  nextTurn(question, reply) {
    this.#messages.push({ role: "user", content: question }, { role: "assistant", content: reply });
    return { userId: this.#userId, chatId: this.#chatId, messages: [...this.#messages] };
  }

  opener() {
    return { userId: this.#userId, request_type: "opener" };
  }
}

/**
 * `crypto.randomUUID` is missing on a console that is reached over plain HTTP.
 * @param {string} prefix
 */
function randomId(prefix) {
  return `${prefix}-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`;
}
