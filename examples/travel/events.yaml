# yaml-language-server: $schema=../../schemas/definition.schema.json
service: events
description: The event planner. Searches for events, and buys tickets ahead for those that need it.

input:
  type: object
  required: [city]
  properties:
    city: {type: string}
  examples:
    - {city: Sydney}

vars:
  tickets: {seats: [], price: 0}

output:
  names: "${ found.map(event, event.name) }"
  tickets: "${ tickets.seats }"
  price: "${ tickets.price }"

states:
  search_events:
    call: tourism/events
    with: {city: "${ input.city }"}
    as: found
    next:
      - {when: "found.exists(event, event.prepurchase)", to: buy_tickets}
      - end

  buy_tickets:
    call: planner/tickets
    with: "${ found.filter(event, event.prepurchase) }"
    as: tickets
