# The first branch to complete starts `ship`, and the others are aborted wherever they have got to.
service: cancelling_discriminator
states:
  order: {call: shop/order, split: and, next: [review, score, pick]}
  review: {call: shop/review, next: ship}
  score: {call: bank/score, next: ship}
  pick: {call: depot/pick, next: inspect}
  inspect: {call: depot/inspect, next: ship}
  ship: {join: {first: 1, rest: cancel}, call: depot/ship}
