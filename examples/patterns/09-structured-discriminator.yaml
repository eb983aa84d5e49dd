# The first check to complete starts `ship`. The others finish and start nothing.
service: structured_discriminator
states:
  order: {call: shop/order, split: and, next: [review, score, inspect]}
  review: {call: shop/review, next: ship}
  score: {call: bank/score, next: ship}
  inspect: {call: depot/inspect, next: ship}
  ship: {join: {first: 1}, call: depot/ship}
