// The other pages, and what surrounds them.

import { access } from "./flows/access.js";
import { meshes } from "./flows/mesh.js";
import { reports } from "./flows/reports.js";
import { services } from "./flows/services.js";
import { shell } from "./flows/shell.js";
import { work } from "./flows/work.js";
import { inOneWorld } from "./support/world.js";

inOneWorld("pages", [services, reports, meshes, shell, access, work]);
