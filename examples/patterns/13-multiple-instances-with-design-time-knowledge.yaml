# The definition fixes three reviews. They run at once, and `ship` waits for all of them.
service: multiple_instances_with_design_time_knowledge
output: "${ reviews }"
states:
  review:
    each: {in: [ann, bob, eve], as: reviewer}
    call: shop/review
    with: "${ reviewer }"
    as: reviews
    next: ship
  ship: {call: depot/ship}
