# `while` tests before each round, so `pack` may not run at all. `until` tests after, so `charge` runs at least once.
service: structured_loop
input:
  required: [parcels]
  examples: [{parcels: 2}]
vars: {packed: 0, charged: 0}
states:
  pack: {while: "packed < input.parcels", call: depot/pack, with: "${ packed + 1 }", as: packed, next: charge}
  charge: {until: "charged >= input.parcels", call: bank/charge, with: "${ charged + 1 }", as: charged}
