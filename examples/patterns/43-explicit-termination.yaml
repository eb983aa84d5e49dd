# The thread that reaches `exit` completes the instance, and what still runs is aborted.
service: explicit_termination
states:
  order: {call: shop/order, split: and, next: [charge, inspect]}
  charge: {call: bank/charge, next: exit}
  inspect: {call: depot/inspect, next: ship}
  ship: {call: depot/ship}
