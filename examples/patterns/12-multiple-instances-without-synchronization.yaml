# One `notify` runs for each reader, on a thread of its own. `ship` waits for none of them.
service: multiple_instances_without_synchronization
input:
  required: [readers]
  examples: [{readers: [ann, bob]}]
states:
  charge: {call: bank/charge, split: and, next: [notify, ship]}
  notify: {each: {in: input.readers, as: reader}, call: shop/notify, with: "${ reader }"}
  ship: {call: depot/ship}
