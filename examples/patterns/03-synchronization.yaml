# `ship` starts once, when both branches have completed.
service: synchronization
states:
  order: {call: shop/order, split: and, next: [charge, pack]}
  charge: {call: bank/charge, next: ship}
  pack: {call: depot/pack, next: ship}
  ship: {join: and, call: depot/ship}
