# yaml-language-server: $schema=../../schemas/policies.schema.json
#
# What to do when collecting data on the assembly line fails.
policy_set: assembly
combine: highest
policies:
  outage:
    fault: [unavailable, timeout]
    priority: 10
    rules:
      - when: "input.plan == 'Planning'"
        requires: "input.device == 'Ready'"
        do: [{retry: {times: 3, delay: 300ms}}]
        ensures: "result.device == 'Active'"
      - when: "input.plan == 'Planning'"
        requires: "input.device == 'Ready'"
        do: [{instead: {call: spare/collect_spare}}]
        ensures: "result.device == 'Active'"
      - when: "input.plan == 'Planning'"
        requires: "input.device == 'Ready'"
        do: [skip]
    otherwise: terminate

  wrong_pieces:
    fault: [missing_pieces, postcondition]
    priority: 10
    rules:
      # A sequence: each is tried if the one before has not succeeded.
      - do:
          - retry: {times: 3, delay: 100ms}
          - race: [{call: spare/collect_spare}, {call: quality/count_by_hand}]
        ensures: "result.device == 'Active'"

  anything_else:
    fault: any
    rules:
      - do:
          - switch:
              - {when: "fault.type == 'invalid_serial'", do: [cancel]}
              - do: [{run: {call: quality/report, with: {fault: "${ fault.type }", vehicle: "${ vehicle }"}}}]
    otherwise: suppress
