# Two concurrent branches meet without synchronising, so `notify` runs once for each.
service: multi_merge
states:
  order: {call: shop/order, split: and, next: [charge, pack]}
  charge: {call: bank/charge, next: notify}
  pack: {call: depot/pack, next: notify}
  notify: {call: shop/notify}
