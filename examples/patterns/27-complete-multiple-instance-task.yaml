# `score` forces `inspect` to complete at once. Its remaining elements are withdrawn, and `ship` runs.
service: complete_multiple_instance_task
states:
  order: {call: shop/order, split: and, next: [score, inspect]}
  score: {call: bank/score, completes: [inspect]}
  inspect:
    each: {in: [pen, ink, pad, nib], as: item, concurrency: 2}
    call: depot/inspect
    with: "${ item }"
    next: ship
  ship: {call: depot/ship}
