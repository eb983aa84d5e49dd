// Drives the console in Chromium against real nodes. The flows share one mesh and one browser, and each makes the data that it asserts on.

import { after, before, describe } from "node:test";
import { access } from "./flows/access.js";
import { commands } from "./flows/commands.js";
import { finding } from "./flows/finding.js";
import { meshes } from "./flows/mesh.js";
import { reports } from "./flows/reports.js";
import { services } from "./flows/services.js";
import { shell } from "./flows/shell.js";
import { starting } from "./flows/starting.js";
import { watching } from "./flows/watching.js";
import { closeWorld, openWorld } from "./support/world.js";

describe("the console", () => {
  before(openWorld);
  after(closeWorld);
  for (const flows of [services, starting, finding, watching, commands, reports, meshes, shell, access])
    describe(flows.name, flows);
});
