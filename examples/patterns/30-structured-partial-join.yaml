# The second of three checks to complete starts `ship`. The third finishes and starts nothing.
service: structured_partial_join
states:
  order: {call: shop/order, split: and, next: [review, score, inspect]}
  review: {call: shop/review, next: ship}
  score: {call: bank/score, next: ship}
  inspect: {call: depot/inspect, next: ship}
  ship: {join: {first: 2}, call: depot/ship}
