# Only the first transition that holds is taken, even if a later one holds too.
service: exclusive_choice
input:
  required: [amount]
  examples: [{amount: 500}]
states:
  order:
    call: shop/order
    next:
      - {when: "input.amount > 1000", to: review}
      - {when: "input.amount > 0", to: charge}
      - to: ship
  review: {call: shop/review}
  charge: {call: bank/charge}
  ship: {call: depot/ship}
