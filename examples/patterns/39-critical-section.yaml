# Two branches run at once, but only one at a time is inside its section of two states.
service: critical_section
states:
  order: {call: shop/order, split: and, next: [review, score]}
  review: {call: shop/review, next: goods}
  goods:
    lock: ledger
    states:
      pick: {call: depot/pick, next: invoice}
      invoice: {call: shop/invoice}
  score: {call: bank/score, next: money}
  money:
    lock: ledger
    states:
      charge: {call: bank/charge, next: insure}
      insure: {call: bank/insure}
