// The API's answers. Times are Unix milliseconds.

/** @typedef {{node: string, needs_token: boolean, name: string | null, roles: string[], person?: string | null, has_people?: boolean}} Caller */
/** @typedef {{columns: string[], rows: any[][], truncated?: boolean}} Rows */
/** @typedef {{type: string, message?: string, data?: unknown, state?: string | null}} Fault */
/** @typedef {{service: string, version: number, policy_set: boolean, rule_set: boolean, nodes: string[], warnings: string[]}} Deployment */

/**
 * @typedef {object} Coordinator
 * @property {string} state
 * @property {string} node
 * @property {string} kind
 * @property {string | null} service
 * @property {{event: string, condition: string}[]} preconditions
 * @property {{event: string | null, condition: string, notify: string, node: string, carries: string[]}[]} postprocessing
 * @property {string[]} actions
 * @property {string[]} recovery
 */

/** @typedef {{node: string, states: string[], reasons: string[]}} Arbiter */

/**
 * @typedef {object} Service
 * @property {string} service
 * @property {number} version
 * @property {boolean} policy_set
 * @property {boolean} rule_set
 * @property {string | null} description
 * @property {any} input its JSON Schema, or null
 * @property {string} source
 * @property {string[]} nodes
 * @property {string[]} providers in the order of their colours
 * @property {string[]} signals
 * @property {{coordinators: Coordinator[], arbiters: Arbiter[]} | null} tables
 */

/**
 * @typedef {object} Advice
 * @property {string} id
 * @property {string} pattern
 * @property {string[]} scopes
 * @property {string[]} states
 * @property {string[]} faults
 * @property {number} frequency
 * @property {number} instances
 * @property {number} needless_undos
 * @property {number} needless_calls
 * @property {number} needless_ms
 * @property {string} summary
 */

/**
 * @typedef {object} Instance
 * @property {string} id
 * @property {string} service
 * @property {number} version
 * @property {string} status
 * @property {number} started_at
 * @property {number | null} ended_at
 * @property {string | null} parent
 * @property {Fault | null} fault
 * @property {unknown} [input] in a trace
 * @property {unknown} [output]
 * @property {string} [input_preview] in a list
 * @property {Incident[]} [incidents] the open ones, when it is asked for by its id
 */

/** @typedef {{instance: string, service: string, number: number, state: string, kind: string, fault: Fault, opened_at: number}} Incident */

/**
 * @typedef {object} Execution
 * @property {number | null} id null while it travels with a token
 * @property {string} state
 * @property {string} kind
 * @property {string | null} service
 * @property {string} provider
 * @property {string} status
 * @property {number} started_at
 * @property {number | null} ended_at
 * @property {any} input
 * @property {unknown} output
 * @property {Fault | null} fault
 * @property {string | null} child
 * @property {string | null} idempotency_key
 * @property {string | null} member
 */

/** @typedef {{from_state: string, to_state: string, from_node: string, to_node: string, sent_at: number}} Notification */
/** @typedef {{execution: number, community: string, member: string, outcome: string, reason: string | null, score: number | null}} Candidate */
/** @typedef {{execution: number, community: string, member: string, round: number, price: number, valid: number}} Bid */

/**
 * @typedef {object} Trace
 * @property {Instance} instance
 * @property {Execution[]} executions
 * @property {Notification[]} notifications
 * @property {{execution: number | null, status: string, from_at: number, to_at: number | null}[]} statuses
 * @property {Candidate[]} candidates
 * @property {Bid[]} bids
 * @property {Trace[]} children
 * @property {boolean} truncated
 */

/** @typedef {{state: string, node: string, activity: string, since: number | null, until: number | null, count: number, child: string | null}} Activity */
/** @typedef {{states: Activity[], unanswered: {node: string, problem: string}[], executions: Execution[], notifications: Notification[]}} Position */

/**
 * @typedef {object} NodeStatus
 * @property {string} node
 * @property {boolean} up
 * @property {string | null} problem
 * @property {boolean} [ready]
 * @property {string} [version]
 * @property {number} [resident_instances]
 * @property {{to: string, up: boolean, backlog_bytes: number}[]} [links]
 * @property {{service: string, version: number}[]} [deployments]
 */

/**
 * @typedef {object} Member
 * @property {string} service
 * @property {string} status
 * @property {boolean} [listed]
 * @property {number | null} [expires_at]
 * @property {{calls: number, failures: number, busy: number, latency_ms: number, reliability: number}} [history]
 * @property {Record<string, unknown>} [terms]
 */

/** @typedef {{select: string, admit: string[] | string, members: Member[]}} Community */
/** @typedef {{service: string, kind: string, description: string | null, version?: number, community?: Community}} Offer */
/** @typedef {{community: string, service: string, status: string, problem: string | null}} Membership */
/** @typedef {{node: string, problem: string | null, services?: Offer[], memberships?: Membership[]}} NodeCatalogue */

/** @typedef {{name: string, description: string, choices: string[] | null, default: string | null, required: boolean}} Parameter */
/** @typedef {{name: string, title: string, description: string, parameters: Parameter[]}} Report */

/** @typedef {{id: string, name: string | null, roles: string[], position: string | null, reports_to: string | null}} Person */

/**
 * @typedef {object} Item
 * @property {string} id
 * @property {string} instance
 * @property {string} service
 * @property {string} state
 * @property {string} title
 * @property {string} status
 * @property {string | null} person who holds it
 * @property {string[]} offered_to
 * @property {number} created_at
 * @property {number} changed_at
 * @property {boolean} is_frozen
 * @property {string[]} allows what its state lets people do
 * @property {string[]} actions those that this caller may use now
 */

/** @typedef {{at: number, action: string, by: string | null, status: string, person: string | null}} Change */
/** @typedef {Item & {instructions: string | null, data: unknown, form: any, decisions: string[], draft: unknown, history: Change[]}} WholeItem */
/** @typedef {{kind: "pile" | "chain", item: string, service: string, state: string, instance: string}} Habit */
/** @typedef {{items: Item[], next: string | null, counts: Record<string, number>, habits: Habit[]}} Worklist */

/** The output of a selection. @typedef {{rule_set: string, version: number | null, on: string, path: {rule: number, when: string | null, holds: boolean}[], fired: number | null}} Selection */

export {};
