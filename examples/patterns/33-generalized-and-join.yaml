# Each branch delivers twice. `ship` runs once for each pair, and a token that comes early is kept for the next.
service: generalized_and_join
states:
  order: {call: shop/order, next: {to: parcel, threads: 2}}
  parcel: {split: and, next: [charge, pack]}
  charge: {call: bank/charge, next: ship}
  pack: {call: depot/pack, next: ship}
  ship: {join: and, call: depot/ship}
