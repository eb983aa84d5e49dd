# `score` aborts the running elements of `inspect` and withdraws those not yet started. `ship` is not reached.
service: cancel_multiple_instance_task
states:
  order: {call: shop/order, split: and, next: [score, inspect]}
  score: {call: bank/score, cancels: [inspect], next: refund}
  refund: {call: bank/refund}
  inspect:
    each: {in: [pen, ink, pad, nib], as: item, concurrency: 2}
    call: depot/inspect
    with: "${ item }"
    next: ship
  ship: {call: depot/ship}
