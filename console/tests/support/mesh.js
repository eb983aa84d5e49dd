// Real nodes, each a process of its own, on free loopback ports.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { fileURLToPath } from "node:url";

const binary = process.env.SELFSERV ?? fileURLToPath(new URL("../../../target/debug/selfserv", import.meta.url));
const fixture = (name) => fileURLToPath(new URL(`../fixtures/${name}.yaml`, import.meta.url));

/** Asks again until `probe` gives something, and returns that. */
export async function until(what, probe) {
  const deadline = Date.now() + 30_000;
  for (;;) {
    const found = await probe();
    if (found) return found;
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await pause(50);
  }
}

/** All are held at once, so that they differ. */
async function freePorts(names) {
  const servers = names.map(() => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = Object.fromEntries(names.map((name, index) => [name, String(servers[index].address().port)]));
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}

export class Mesh {
  #processes = new Map();

  /** Starts every node of a fixture. The first has the API. */
  static async start(name, { ports = {}, token } = {}) {
    const mesh = new Mesh();
    const text = await readFile(fixture(name), "utf8");
    const nodes = [...text.matchAll(/^ {2}(\w+):$/gm)].map((match) => match[1]);
    const wanted = [...text.matchAll(/env:(\w+)/g)].map((match) => match[1]);
    mesh.file = fixture(name);
    mesh.token = token;
    mesh.ports = { ...(await freePorts(wanted)), ...ports };
    mesh.url = `http://127.0.0.1:${mesh.ports[`PORT_${nodes[0].toUpperCase()}_API`]}`;
    mesh.folder = await mkdtemp(join(tmpdir(), "selfserv-console-"));
    try {
      await Promise.all(nodes.map((node) => mesh.launch(node)));
      await mesh.allUp();
    } catch (error) {
      await mesh.stop();
      throw error;
    }
    return mesh;
  }

  async launch(node) {
    const args = ["node", "--mesh", this.file, "--name", node, "--data", join(this.folder, node)];
    const env = { ...process.env, ...this.ports, SELFSERV_LOG: "error" };
    const child = spawn(binary, args, { env, stdio: ["ignore", "ignore", "inherit"] });
    await once(child, "spawn");
    this.#processes.set(node, child);
  }

  allUp() {
    return until("every node to be up", async () => {
      const status = await this.ask("GET", "/v1/status").catch(() => null);
      return status?.nodes.every((node) => node.ready && node.links.every((link) => link.up));
    });
  }

  async kill(node) {
    const child = this.#processes.get(node);
    this.#processes.delete(node);
    if (child.exitCode === null && child.kill("SIGKILL")) await once(child, "exit");
  }

  async stop() {
    await Promise.all([...this.#processes.keys()].map((node) => this.kill(node)));
    await rm(this.folder, { recursive: true, force: true });
  }

  async text(method, path, body) {
    const headers = this.token ? { authorization: `Bearer ${this.token}` } : {};
    const response = await fetch(this.url + path, { method, body, headers });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`);
    return text;
  }

  async ask(method, path, body) {
    return JSON.parse(await this.text(method, path, body));
  }

  async deploy(name, edit = (source) => source) {
    return this.ask("POST", "/v1/services", edit(await readFile(fixture(name), "utf8")));
  }

  /** Starts an instance, and gives its id once it has that status. */
  async run(service, input, status = "completed") {
    const { id } = await this.ask("POST", `/v1/services/${service}/instances`, JSON.stringify(input));
    await this.reaches(id, status);
    return id;
  }

  childOf(id) {
    return until(
      `a child of ${id}`,
      async () => (await this.ask("GET", "/v1/instances?limit=10")).instances.find(({ parent }) => parent === id)?.id,
    );
  }

  reaches(id, status) {
    return until(`${id} to be ${status}`, async () => {
      const instance = await this.ask("GET", `/v1/instances/${id}`);
      return instance.status === status && instance;
    });
  }
}
