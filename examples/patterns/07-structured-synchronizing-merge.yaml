# `ship` waits for the branches that the multi-choice took, and for no others.
service: structured_synchronizing_merge
input:
  required: [valuable, fragile]
  examples: [{valuable: true, fragile: true}]
states:
  order:
    call: shop/order
    split: or
    next:
      - {when: input.valuable, to: insure}
      - {when: input.fragile, to: pack}
      - {otherwise: true, to: notify}
  insure: {call: bank/insure, next: ship}
  pack: {call: depot/pack, next: ship}
  notify: {call: shop/notify, next: ship}
  ship: {join: or, call: depot/ship}
