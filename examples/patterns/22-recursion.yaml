# The service calls itself to put a box in a box. Each level is an instance with its own variables.
service: recursion
input:
  required: [boxes]
  examples: [{boxes: 3}]
output: "${ box }"
states:
  order: {call: shop/order, with: "${ input.boxes }", next: [{when: "input.boxes > 1", to: inner}, pack]}
  inner: {call: home/recursion, with: {boxes: "${ input.boxes - 1 }"}, as: contents, next: pack}
  pack: {call: depot/pack, with: ["${ input.boxes }", "${ contents }"], as: box}
