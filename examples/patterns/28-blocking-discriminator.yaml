# Two rounds of checks share one join. The second cannot start `ship` until both checks of the first are in.
service: blocking_discriminator
states:
  order: {call: shop/order, next: {to: checks, threads: 2}}
  checks: {split: and, next: [score, review]}
  score: {call: bank/score, next: ship}
  review: {call: shop/review, next: ship}
  ship: {join: {first: 1}, call: depot/ship}
