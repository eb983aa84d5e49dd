# When `score` completes it aborts `inspect`, if that still runs, so `notify` is not reached.
service: cancel_task
states:
  order: {call: shop/order, split: and, next: [score, inspect]}
  score: {call: bank/score, cancels: [inspect], next: ship}
  inspect: {call: depot/inspect, next: notify}
  notify: {call: shop/notify}
  ship: {call: depot/ship}
