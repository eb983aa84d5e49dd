# The branches are not a block: after `score`, one may turn away. `ship` waits only while that is undecided.
service: local_synchronizing_merge
input:
  required: [credit, risky]
  examples: [{credit: true, risky: true}]
states:
  order: {call: shop/order, split: or, next: [pack, {when: input.credit, to: score}]}
  pack: {call: depot/pack, next: ship}
  score: {call: bank/score, next: [{when: input.risky, to: review}, insure]}
  insure: {call: bank/insure, next: ship}
  review: {call: shop/review}
  ship: {join: or, call: depot/ship}
