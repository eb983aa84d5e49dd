# One thread becomes three on the same branch. Each goes on without waiting for the others to finish.
service: thread_split
states:
  order: {call: shop/order, next: {to: pack, threads: 3}}
  pack: {call: depot/pack, next: charge}
  charge: {call: bank/charge}
