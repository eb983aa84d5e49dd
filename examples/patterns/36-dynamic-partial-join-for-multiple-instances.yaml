# `selfserv add-element ID review '"eve"'` adds a review until `score` closes the list. Enough reviews start `ship`,
# and the rest finish and start nothing.
service: dynamic_partial_join_for_multiple_instances
input:
  required: [reviewers, enough]
  examples: [{reviewers: [ann, bob, joe], enough: 2}]
output: "${ reviews }"
states:
  order: {call: shop/order, split: and, next: [review, score]}
  score: {call: bank/score, closes: [review]}
  review:
    each: {in: input.reviewers, as: reviewer, dynamic: until_closed, threshold: "${ input.enough }", rest: finish}
    call: shop/review
    with: "${ reviewer }"
    as: reviews
    next: ship
  ship: {call: depot/ship}
