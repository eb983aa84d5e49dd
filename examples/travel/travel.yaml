# yaml-language-server: $schema=../../schemas/definition.schema.json
service: travel
description: >
  "Travel Solutions" from the Self-Serv paper. Books a flight and then a hotel while it looks for
  attractions, hires a bike or a car by how far apart those are, and then plans events.

input:
  type: object
  required: [city, nights]
  properties:
    city: {type: string}
    nights: {type: integer, minimum: 1}
  examples:
    - {city: Sydney, nights: 3}

output:
  flight: "${ flight.number }"
  hotel: "${ hotel.name }"
  sights: "${ sights.names }"
  ride: "${ ride.vehicle }"
  events: "${ events }"
  total: "${ flight.price + hotel.price + ride.price + events.price }"

states:
  plan:
    parallel:
      booking:
        states:
          book_flight:
            call: airline/book
            with: {to: "${ input.city }"}
            as: flight
            next: book_hotel
          book_hotel:
            call: hotels/book
            with: {city: "${ input.city }", nights: "${ input.nights }"}
            as: hotel
      sights:
        states:
          find_attractions:
            call: tourism/search
            with: {city: "${ input.city }"}
            as: sights
    next:
      - {when: "hotel.district == sights.district", to: hire_bike}
      - to: rent_car

  hire_bike:
    call: bikes/hire
    with: {days: "${ input.nights }"}
    as: ride
    next: plan_events

  rent_car:
    call: cars/rent
    with: {days: "${ input.nights }"}
    as: ride
    next: plan_events

  plan_events:
    call: planner/events        # itself a composite service: see events.yaml
    with: {city: "${ input.city }"}
    as: events
