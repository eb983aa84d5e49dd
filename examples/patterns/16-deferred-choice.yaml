# Whichever of two signals and a timer comes first takes the token, and the others are withdrawn.
# Try `--signal paid` or `--signal returned`.
service: deferred_choice
input:
  required: [patience]
  examples: [{patience: 500ms}]
states:
  invoice: {call: shop/invoice, next: open}
  open: {place: true, next: [paid, returned, overdue]}
  paid: {receive: paid, next: ship}
  returned: {receive: returned, next: refund}
  overdue: {wait: "${ input.patience }", next: notify}
  ship: {call: depot/ship}
  refund: {call: bank/refund}
  notify: {call: shop/notify}
