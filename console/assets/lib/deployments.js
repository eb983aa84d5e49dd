/** @typedef {{policy_set: boolean, rule_set: boolean}} Deployed */

/** What kind of set this is, or null for a service. @param {Deployed} deployed */
export const setKind = ({ policy_set, rule_set }) => (rule_set ? "rule set" : policy_set ? "policy set" : null);

/** A set has no chart and no instances. @param {Deployed} deployed */
export const canRun = (deployed) => setKind(deployed) === null;
