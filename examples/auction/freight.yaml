# yaml-language-server: $schema=../../schemas/definition.schema.json
service: freight
description: Has carriers bid down the price of a shipment, and then insures it with the lowest sealed bid.

input:
  type: object
  required: [km, value, budget]
  properties:
    km: {type: number}
    value: {type: number}
    budget: {type: number}
  examples:
    - {km: 400, value: 20000, budget: 700}

output:
  carrier: "${ haul.carrier }"
  insurer: "${ cover.insurer }"
  total: "${ haul.price + cover.price }"

states:
  ship:
    call: exchange/carriers
    with: {km: "${ input.km }", budget: "${ input.budget }"}
    as: haul
    undo: {call: exchange/carriers, with: {waybill: "${ result.waybill }"}}     # goes to the winner's own `undo`
    next: insure

  insure:
    call: exchange/insurers
    with: {value: "${ input.value }"}
    as: cover
