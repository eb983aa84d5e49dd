# Three checks run in any order, one at a time. `ship` waits for all of them.
service: interleaved_routing
states:
  order: {call: shop/order, split: and, next: [review, score, inspect]}
  review: {lock: order, call: shop/review, next: ship}
  score: {lock: order, call: bank/score, next: ship}
  inspect: {lock: order, call: depot/inspect, next: ship}
  ship: {join: and, call: depot/ship}
