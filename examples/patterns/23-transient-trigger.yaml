# The signal `van` counts only while `await_van` waits for it. One sent earlier, as by `--signal van`, is lost.
service: transient_trigger
input:
  required: [patience]
  examples: [{patience: 500ms}]
states:
  charge: {call: bank/charge, next: ready}
  ready: {place: true, next: [await_van, overdue]}
  await_van: {receive: {signal: van, buffered: false}, as: van, next: ship}
  overdue: {wait: "${ input.patience }", next: notify}
  ship: {call: depot/ship, with: "${ van }"}
  notify: {call: shop/notify}
