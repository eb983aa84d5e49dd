# yaml-language-server: $schema=../../schemas/mesh.schema.json
#
# Seven organisations. Each service is a `reply` that stands in for a real one, and its `delay` leaves
# time to kill a node mid-run. mesh-http.yaml has real ones.
nodes:
  agency:
    api: 127.0.0.1:7400
    peer: 127.0.0.1:7401

  airline:
    peer: 127.0.0.1:7411
    services:
      book:
        delay: 400ms
        reply: {number: "SS${ 100 + size(input.to) }", price: 420}

  hotels:
    peer: 127.0.0.1:7421
    services:
      book:
        delay: 300ms
        reply:
          name: "Grand ${ input.city }"
          district: "${ input.city in ['Amsterdam', 'Copenhagen'] ? 'centre' : 'airport' }"
          price: "${ input.nights * 95.5 }"

  tourism:
    peer: 127.0.0.1:7431
    services:
      search:
        delay: 500ms
        reply: {district: centre, names: ["${ input.city } Museum", Old Town]}
      events:
        delay: 200ms
        reply:
          - {name: Night market, prepurchase: false}
          - {name: "${ input.city } Opera", prepurchase: "${ input.city != 'Copenhagen' }"}

  bikes:
    peer: 127.0.0.1:7441
    services:
      hire:
        delay: 200ms
        reply: {vehicle: bike, price: "${ input.days * 12 }"}

  cars:
    peer: 127.0.0.1:7451
    services:
      rent:
        delay: 200ms
        reply: {vehicle: car, price: "${ input.days * 55 }"}

  planner:
    api: 127.0.0.1:7460
    peer: 127.0.0.1:7461
    services:
      tickets:
        delay: 200ms
        reply: {seats: "${ input.map(event, event.name + ', row F') }", price: "${ size(input) * 80 }"}
