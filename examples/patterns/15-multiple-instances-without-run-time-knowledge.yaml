# While `pick` runs, `selfserv add-element ID pick '"pad"'` gives it another element. `charge` waits for that too.
service: multiple_instances_without_run_time_knowledge
input:
  required: [items]
  examples: [{items: [pen, ink]}]
output: "${ picked }"
states:
  pick:
    each: {in: input.items, as: item, dynamic: true}
    call: depot/pick
    with: "${ item }"
    as: picked
    next: charge
  charge: {call: bank/charge}
