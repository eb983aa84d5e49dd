# The second of three checks to complete starts `ship`, and the third is aborted.
service: cancelling_partial_join
states:
  order: {call: shop/order, split: and, next: [review, score, inspect]}
  review: {call: shop/review, next: ship}
  score: {call: bank/score, next: ship}
  inspect: {call: depot/inspect, next: ship}
  ship: {join: {first: 2, rest: cancel}, call: depot/ship}
