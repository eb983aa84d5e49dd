# Two rounds of checks share a 2-of-3 join. The second cannot start `ship` until all checks of the first are in.
service: blocking_partial_join
states:
  order: {call: shop/order, next: {to: checks, threads: 2}}
  checks: {split: and, next: [review, score, inspect]}
  review: {call: shop/review, next: ship}
  score: {call: bank/score, next: ship}
  inspect: {call: depot/inspect, next: ship}
  ship: {join: {first: 2}, call: depot/ship}
