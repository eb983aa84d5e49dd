# All work stops on every node, and the instance ends as cancelled: from outside with `selfserv cancel ID`,
# or from inside with the action `cancel`. Try `--input '{"fraud": true}'`.
service: cancel_case
input:
  required: [fraud]
  examples: [{fraud: false}]
states:
  order: {call: shop/order, split: and, next: [score, fulfil]}
  score: {call: bank/score, next: [{when: input.fraud, to: stop}, end]}
  stop: {fail: fraud, on: [{fault: fraud, do: [cancel]}]}
  fulfil:
    parallel:
      goods:
        states:
          inspect: {call: depot/inspect, next: ship}
          ship: {call: depot/ship}
      papers:
        states:
          review: {call: shop/review}
