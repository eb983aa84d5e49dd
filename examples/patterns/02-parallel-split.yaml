# One thread becomes three, which run at the same time.
service: parallel_split
states:
  order: {call: shop/order, split: and, next: [notify, charge, pack]}
  notify: {call: shop/notify}
  charge: {call: bank/charge}
  pack: {call: depot/pack}
