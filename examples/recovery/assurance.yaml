# yaml-language-server: $schema=../../schemas/definition.schema.json
#
# The generic process of the assurance-point model. `broken` says which point's condition fails, and
# `action` what is done about it: rollback, retry or contingency.
service: assurance
input:
  required: [broken, action]
  examples: [{broken: ap4, action: retry}]
# The process as a whole has a contingency too.
on: [{fault: any, do: [undo, {instead: {call: office/cg0_top}}]}]
states:
  cg01:
    undo: {call: office/cg01_cop}
    states:
      ag011: {call: office/ag011, undo: {call: office/ag011_cop}, next: ag012}
      # A step that is not critical is skipped if it fails, and has nothing to undo.
      ag012: {call: plant/ag012, on: [{fault: any, do: [skip]}]}
    next: cg02
  cg02:
    undo: {call: plant/cg02_cop}
    states:
      ag021:
        call: plant/ag021
        undo: {call: plant/ag021_cop}
        on: [{fault: any, do: [{instead: {call: yard/ag021_top}}]}]
    next: ap2
  # A point stores data, and `back` returns to it.
  ap2: {set: {checked: "${ input.broken != 'ap2' }"}, next: cg03}
  cg03:
    requires: checked
    states:
      ag031: {call: yard/ag031, undo: {call: yard/ag031_cop}, next: ap3}
      ap3: {ensures: "input.broken != 'ap3'", next: ag032}
      ag032: {call: office/ag032, on: [{fault: any, do: [skip]}]}
    on: [{fault: any, do: [undo, {instead: {call: yard/cg03_top, requires: checked}}]}]
    next: ag04
  ag04: {call: plant/ag04, undo: {call: plant/ag04_cop}, next: ap4}
  ap4:
    ensures: "input.broken != 'ap4'"
    on:
      - {fault: postcondition, when: "input.action == 'rollback'", do: [rollback]}
      # The second action is for when the retry fails too.
      - {fault: postcondition, when: "input.action == 'retry'", do: [{back: ap2}, rollback]}
      # With neither, the fault goes outwards, undoing its way to the next contingency.
    next: ag05
  ag05: {call: yard/ag05, on: [{fault: any, do: [skip]}]}
