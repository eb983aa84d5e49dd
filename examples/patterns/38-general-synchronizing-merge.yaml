# One branch loops, and may leave by another way. `ship` waits for as long as a token could still reach it.
service: general_synchronizing_merge
input:
  required: [rounds, approved]
  examples: [{rounds: 2, approved: false}]
vars: {round: 0}
states:
  order: {call: shop/order, split: and, next: [pack, score]}
  pack: {call: depot/pack, next: ship}
  score: {call: bank/score, with: "${ round + 1 }", as: round, next: [{when: input.approved, to: ship}, review]}
  review: {call: shop/review, next: [{when: "round < input.rounds", to: score}, notify]}
  notify: {call: shop/notify}
  ship: {join: or, call: depot/ship}
