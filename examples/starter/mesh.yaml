# Three organisations. Each `reply` stands in for a real service, such as `http: "http://127.0.0.1:9000/charge"`.
nodes:
  shop:
    api: 127.0.0.1:7400
    peer: 127.0.0.1:7401
  bank:
    peer: 127.0.0.1:7411
    allow: {shop: [charge, refund]}
    services:
      charge: {reply: {receipt: "paid-${ input.amount }"}}
      refund: {reply: {refunded: "${ input.receipt }"}}
  courier:
    peer: 127.0.0.1:7421
    allow: {shop: [ship]}
    services:
      ship: {reply: {parcel: "${ input.item } to ${ input.city }", accepted: "${ input.city != 'Atlantis' }"}}
