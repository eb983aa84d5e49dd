# `pick` comes before `pack`, and `charge` may come at any point, but no two of them overlap.
service: interleaved_parallel_routing
states:
  order: {call: shop/order, split: and, next: [pick, charge]}
  pick: {lock: order, call: depot/pick, next: pack}
  pack: {lock: order, call: depot/pack, next: notify}
  charge: {lock: order, call: bank/charge, next: notify}
  notify: {join: and, call: shop/notify}
