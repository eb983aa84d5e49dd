# The signal `van` is kept until `await_van` is reached, however early it comes. Try `--signal van`.
service: persistent_trigger
input:
  required: [patience]
  examples: [{patience: 500ms}]
states:
  charge: {call: bank/charge, next: ready}
  ready: {place: true, next: [await_van, overdue]}
  await_van: {receive: van, as: van, next: ship}
  overdue: {wait: "${ input.patience }", next: notify}
  ship: {call: depot/ship, with: "${ van }"}
  notify: {call: shop/notify}
