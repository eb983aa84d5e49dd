# Two of three reviews start `ship`. The third finishes and starts nothing.
service: static_partial_join_for_multiple_instances
output: "${ reviews }"
states:
  review:
    each: {in: [ann, bob, eve], as: reviewer, threshold: 2, rest: finish}
    call: shop/review
    with: "${ reviewer }"
    as: reviews
    next: ship
  ship: {call: depot/ship}
