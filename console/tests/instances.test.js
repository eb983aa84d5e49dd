// Starting, finding, watching and steering instances.

import { commands } from "./flows/commands.js";
import { finding } from "./flows/finding.js";
import { rules } from "./flows/rules.js";
import { starting } from "./flows/starting.js";
import { watching } from "./flows/watching.js";
import { inOneWorld } from "./support/world.js";

inOneWorld("instances", [starting, finding, watching, commands, rules]);
