nodes:
  insurer:
    api: 127.0.0.1:7400
    services:
      assess: {delay: 100ms, reply: {verdict: approved}}
      find_fraud: {delay: 1h, reply: {}}    # It answers only if it finds some.
  garage:
    services:
      estimate: {delay: 50ms, reply: {cost: "${ input.damage.hours * 125 }"}}
  clinic:
    services:
      examine: {delay: 200ms, reply: {}}
  bank:
    services:
      pay: {reply: {paid: "${ input.amount }"}}
