# yaml-language-server: $schema=../../schemas/mesh.schema.json
#
# The same organisations, in front of the HTTP services of services.rs. None of those has the shape that
# travel.yaml expects, and the definition is unchanged.
nodes:
  agency:
    api: 127.0.0.1:7400
    peer: 127.0.0.1:7401

  airline:
    peer: 127.0.0.1:7411
    services:
      book:
        http: http://127.0.0.1:7490/airline/bookings
        body: {destination: "${ input.to }"}
        result: {number: "${ result.flight }", price: "${ result.fare }"}

  hotels:
    peer: 127.0.0.1:7421
    services:
      book:
        community:
          select: first
          members:
            - {service: hotels/grand, when: "input.nights <= 7"}
            - service: hotels/apartments
              with: {town: "${ input.city }", weeks: "${ (input.nights + 6) / 7 }"}
              result: {name: "${ result.address }", district: suburbs, price: "${ result.rent }"}
      grand: {http: "http://127.0.0.1:7490/grand/${ input.city }/rooms"}
      apartments: {http: "http://127.0.0.1:7490/apartments"}

  tourism:
    peer: 127.0.0.1:7431
    services:
      search: {http: "http://127.0.0.1:7490/tourism/sights", method: GET, query: {city: "${ input.city }"}}
      events: {http: "http://127.0.0.1:7490/tourism/events", method: GET, query: {city: "${ input.city }"}}

  bikes:
    peer: 127.0.0.1:7441
    services:
      hire: {http: "http://127.0.0.1:7490/rentals/bike", method: PUT}

  cars:
    peer: 127.0.0.1:7451
    services:
      rent: {http: "http://127.0.0.1:7490/rentals/car", method: PUT}

  planner:
    api: 127.0.0.1:7460
    peer: 127.0.0.1:7461
    services:
      tickets:
        http: http://127.0.0.1:7490/box-office
        callback: {within: 1m}      # it answers 202, and has the seats a little later
