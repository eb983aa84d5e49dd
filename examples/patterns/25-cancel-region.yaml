# `score` cancels a set of states that spans two branches, wherever their threads have got to. `invoice` goes on.
service: cancel_region
states:
  order: {call: shop/order, split: and, next: [score, pick, review, invoice]}
  score: {call: bank/score, cancels: [pick, inspect, review], next: refund}
  refund: {call: bank/refund}
  pick: {call: depot/pick, next: inspect}
  inspect: {call: depot/inspect}
  review: {call: shop/review}
  invoice: {call: shop/invoice}
