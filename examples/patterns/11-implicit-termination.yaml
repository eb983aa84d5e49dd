# The branches never meet. The instance completes when nothing is left to do.
service: implicit_termination
states:
  order: {call: shop/order, split: and, next: [charge, pack]}
  charge: {call: bank/charge}
  pack: {call: depot/pack, next: ship}
  ship: {call: depot/ship}
