# yaml-language-server: $schema=../../schemas/definition.schema.json
service: concert
description: Only the plan is here. What to do when it goes wrong is in its rules, and may change on the night.
input:
  type: object
  required: [demand]
  properties:
    demand: {type: integer, description: How many tickets will be sold}
  examples: [{demand: 12000}]
output: {venue: "${ hall.venue }", audience: "${ sold }"}
rules: concert_rules
states:
  book:
    call: venues/book
    with: {size: large}
    as: hall
    undo: {call: venues/release, with: "${ result }"}
    next: sell
  sell:
    call: tickets/sell
    with: {demand: "${ input.demand }"}
    as: sold
    undo: {call: tickets/refund, with: {tickets: "${ result }"}}
    next: show
  show:
    human: {at: promoter, title: "Run the show in the ${ hall.venue }", offer: everyone, allocate: round_robin, start: system}
    rules: {set: concert_rules, writes: [hall]}
