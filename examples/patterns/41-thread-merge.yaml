# Three threads on one branch become one at `charge`.
service: thread_merge
states:
  order: {call: shop/order, next: {to: pack, threads: 3}}
  pack: {call: depot/pack, next: charge}
  charge: {join: {threads: 3}, call: bank/charge}
