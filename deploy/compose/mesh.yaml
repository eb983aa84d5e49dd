# The mesh of examples/starter, over Kafka.
kafka: {brokers: "kafka:9092"}
nodes:
  shop:
    api: shop:7400
    listen: 0.0.0.0
    tokens:
      admin: {token: "${env:SHOP_TOKEN}", roles: [read, run, operate, deploy]}
  bank:
    allow: {shop: [charge, refund]}
    services:
      charge: {reply: {receipt: "paid-${ input.amount }"}}
      refund: {reply: {refunded: "${ input.receipt }"}}
  courier:
    allow: {shop: [ship]}
    services:
      ship: {reply: {parcel: "${ input.item } to ${ input.city }", accepted: "${ input.city != 'Atlantis' }"}}
