# Two alternatives meet at `ship`, which does not wait for the one that was not taken.
service: simple_merge
input:
  required: [card]
  examples: [{card: true}]
states:
  order: {call: shop/order, next: [{when: input.card, to: charge}, invoice]}
  charge: {call: bank/charge, next: ship}
  invoice: {call: shop/invoice, next: ship}
  ship: {call: depot/ship}
