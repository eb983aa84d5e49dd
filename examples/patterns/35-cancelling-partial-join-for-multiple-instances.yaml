# Two of three reviews start `ship`, and the third is aborted.
service: cancelling_partial_join_for_multiple_instances
output: "${ reviews }"
states:
  review:
    each: {in: [ann, bob, eve], as: reviewer, threshold: 2, rest: cancel}
    call: shop/review
    with: "${ reviewer }"
    as: reviews
    next: ship
  ship: {call: depot/ship}
