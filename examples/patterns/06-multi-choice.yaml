# Every transition that holds is taken, or `otherwise` if none does.
service: multi_choice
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
  insure: {call: bank/insure}
  pack: {call: depot/pack}
  notify: {call: shop/notify}
