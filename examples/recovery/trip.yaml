# yaml-language-server: $schema=../../schemas/definition.schema.json
#
# Travel planning, with the recovery policies of self-adaptive recovery nets.
# Try `--input '{"city": "Rome", "date": "2027-02-30"}'`, which has no seats, or `--signal drop_sights`.
service: trip
input:
  required: [city, date]
  examples: [{city: Rome, date: "2027-05-01"}]
vars: {date: "${ input.date }"}
output: {flight: "${ flight }", hotel: "${ hotel }", ride: "${ ride }"}
on:
  # Compensate and Redo: at any time, while what has come after the flight is held.
  - {signal: cancel_flight, do: [{undo: book_flight}]}
  - {signal: change_date, do: [{set: {date: "${ signal }"}}, {undo: book_flight}, {redo: book_flight}]}
states:
  plan:
    parallel:
      booking:
        states:
          book_flight:
            call: airline/book
            with: {to: "${ input.city }", date: "${ date }"}
            as: flight
            ensures: "result.seats != 0"
            undo: {call: airline/refund, with: "${ result }"}
            on:
              # SkipTo: with no seats, the hotel is passed over too.
              - {fault: postcondition, do: [undo, {goto: end}]}
              # AlternativeProvider: the same request goes elsewhere.
              - fault: unavailable
                do: [{instead: {call: charter/book_seat, undo: {call: charter/refund_seat, with: "${ result }"}}}]
            next: book_hotel
          book_hotel:
            call: hotels/book_room
            with: {city: "${ input.city }"}
            as: hotel
            undo: {call: hotels/release_room, with: "${ result }"}
            # Skip: after a day with no answer, go on without.
            timeout: 1d
            on: [{fault: timeout, do: [skip]}]
      sights:
        states:
          find_attractions:
            call: tourism/reserve
            with: {city: "${ input.city }"}
            undo: {call: tourism/unreserve, with: "${ result }"}
    on:
      # CompensateAfter and RedoAfter: in force only until `plan` is left, so before anything depends on it.
      - {signal: drop_sights, do: [{undo: find_attractions}]}
      - {signal: change_times, do: [{redo: find_attractions}]}
    next: measure
  measure:
    call: tourism/distance
    with: {km: 12}
    next: [{when: "result.km < 5", to: hire_bike}, rent_car]
  hire_bike: {call: rentals/bike, as: ride}
  rent_car:
    call: rentals/car
    as: ride
    # AlternativeTask, and Timeout: a person decides when the time is up.
    timeout: 1h
    on:
      - {fault: none_left, do: [{instead: {call: rentals/bike}}]}
      - {fault: timeout, do: [freeze]}
