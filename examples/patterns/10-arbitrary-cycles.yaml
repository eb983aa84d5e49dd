# A cycle with two ways in and two ways out, which no structured loop can express.
service: arbitrary_cycles
input:
  required: [packed, steps]
  examples: [{packed: false, steps: 3}]
vars: {steps: 0}
states:
  order: {call: shop/order, next: [{when: input.packed, to: review}, pack]}
  pack:
    call: depot/pack
    next: [{when: "steps + 1 < input.steps", to: review, set: {steps: "${ steps + 1 }"}}, ship]
  review:
    call: shop/review
    next: [{when: "steps + 1 < input.steps", to: pack, set: {steps: "${ steps + 1 }"}}, refund]
  ship: {call: depot/ship}
  refund: {call: bank/refund}
