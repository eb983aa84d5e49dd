# An earlier reply decides how many times `pick` runs. `charge` waits for all of them.
service: multiple_instances_with_run_time_knowledge
input:
  required: [items]
  examples: [{items: [pen, ink, pad]}]
output: "${ picked }"
states:
  order: {call: shop/order, with: "${ input.items }", as: lines, next: pick}
  pick: {each: {in: lines, as: line}, call: depot/pick, with: "${ line }", as: picked, next: charge}
  charge: {call: bank/charge}
