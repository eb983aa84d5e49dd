# yaml-language-server: $schema=../../schemas/mesh.schema.json
#
# An exchange, three carriers and two insurers. The carriers join of their own accord, and each has a `quote`
# that undercuts the standing bid until it reaches its own cost.
nodes:
  shipper:
    api: 127.0.0.1:7400
    peer: 127.0.0.1:7401

  exchange:
    api: 127.0.0.1:7410
    peer: 127.0.0.1:7411
    services:
      carriers:
        description: Road and rail freight, by open auction.
        community:
          admit: [road, rail, van]
          select: {english: {reserve: "${ input.budget }", step: 40, deadline: 2s}}
          result: {carrier: "${ member.node }", price: "${ bid }", waybill: "${ result.waybill }"}
      insurers:
        description: Cargo insurance, by sealed bid.
        community:
          members:
            - {service: mutual/insure, bid: quote}
            - {service: flat/insure, price: 150, when: "input.value <= 50000"}
          select: {sealed_bid: {reserve: 500}}
          result: {insurer: "${ member.node }", price: "${ bid }"}

  road:
    api: 127.0.0.1:7420
    peer: 127.0.0.1:7421
    services:
      haul:
        reply: {waybill: "R-${ input.km }"}
        joins: [{community: exchange/carriers, bid: quote, undo: recall}]
      quote: {reply: "${ input.limit >= input.request.km * 1.3 ? input.limit : null }"}
      recall: {reply: {recalled: "${ input.waybill }"}}

  rail:
    peer: 127.0.0.1:7431
    services:
      consign:
        reply: {note: "N-${ input.metres }"}
        joins:
          - community: exchange/carriers
            when: "input.km >= 200"
            with: {metres: "${ input.km * 1000 }"}        # the railway has a shape of its own
            result: {waybill: "${ result.note }"}
            bid: quote
            undo: {call: void, with: {note: "${ input.waybill }"}}
      quote: {reply: "${ input.limit >= 250 + input.request.metres / 2000 ? input.limit : null }"}
      void: {reply: {voided: "${ input.note }"}}

  van:
    peer: 127.0.0.1:7441
    services:
      haul:
        reply: {waybill: "V-${ input.km }"}
        joins: [{community: exchange/carriers, bid: quote, undo: recall}]
      quote: {reply: "${ input.limit >= input.request.km * 1.6 ? input.limit : null }"}
      recall: {reply: {recalled: "${ input.waybill }"}}

  mutual:
    peer: 127.0.0.1:7451
    services:
      insure: {reply: {policy: M-1}}
      quote: {reply: {price: "${ input.request.value / 160 }"}}

  flat:
    peer: 127.0.0.1:7461
    services:
      insure: {reply: {policy: F-1}}
