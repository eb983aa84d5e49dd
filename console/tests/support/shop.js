// The mesh that most tests share, with the bank's card service behind it.

import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { Mesh, until } from "./mesh.js";

export const HOSTILE = "<img src=x onerror=alert(1)>";

/** Answers by the card: `busy` fails twice first, and `slow` waits to be let through as another. */
async function startTill() {
  const attempts = new Map();
  const waiting = [];
  const server = createServer(async (request, response) => {
    const { card: given, customer } = await json(request);
    const card = given === "slow" ? await new Promise((resolve) => waiting.push(resolve)) : given;
    const answer = (status, body) => response.writeHead(status).end(JSON.stringify(body));
    attempts.set(customer, (attempts.get(customer) ?? 0) + 1);
    if (card === "busy" && attempts.get(customer) <= 2) answer(409, { type: "busy" });
    else if (card === "declined") answer(402, { type: "declined", message: `The bank said ${HOSTILE}` });
    else if (card === "stolen") answer(403, { type: "stolen", message: `Reported by ${customer}` });
    else answer(200, { receipt: `R-${card}` });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { server, letThrough: async (card) => (await until("a slow payment", () => waiting.shift()))(card) };
}

export async function startShop() {
  const till = await startTill();
  till.server.unref();
  const mesh = await Mesh.start("mesh", { ports: { PORT_TILL: String(till.server.address().port) } });
  try {
    for (const name of ["packing", "order", "survey", "pickup", "bulk", "approval", "booking"]) await mesh.deploy(name);
  } catch (error) {
    await mesh.stop();
    throw error;
  }
  return { mesh, till };
}
