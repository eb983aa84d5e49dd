service: order
description: Charges a card and ships an item. If the courier will not go there, the charge is refunded.
input:
  type: object
  required: [item, city, amount, card]
  examples: [{item: teapot, city: Lyon, amount: 30, card: "4242424242424242"}]
secret: [card]
output: {receipt: "${ payment.receipt }", parcel: "${ shipment.parcel }"}
states:
  pay:
    call: bank/charge
    with: {amount: "${ input.amount }", card: "${ input.card }"}
    as: payment
    undo: {call: bank/refund, with: {receipt: "${ result.receipt }"}}
    next: ship
  ship:
    call: courier/ship
    with: {item: "${ input.item }", city: "${ input.city }"}
    as: shipment
    ensures: result.accepted
