# yaml-language-server: $schema=../../schemas/definition.schema.json
#
# Collects the data of one station on an assembly line. What is done about its faults is in assembly.yaml,
# which can be changed and deployed again while instances of this run.
service: station
input:
  required: [plan, device]
  examples: [{plan: Planning, device: Ready}]
output: "${ reading }"
states:
  identify: {call: line/identify, as: vehicle, undo: {call: line/forget}, next: collect}
  collect:
    call: line/collect
    with: {vehicle: "${ vehicle }"}
    as: reading
    ensures: "result == null || result.?pieces.orValue(4) == 4"
    timeout: 5s
    policies: assembly
    next: record
  record: {call: quality/record, with: "${ reading }"}
