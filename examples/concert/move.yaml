# yaml-language-server: $schema=../../schemas/definition.schema.json
service: move
description: A worklet. Its output `hall` goes back into the concert's variable of that name.
output: {hall: "${ hall }"}
states:
  book: {call: venues/book, with: {size: "${ input.size }"}, as: hall, undo: {call: venues/release, with: "${ result }"}, next: leave}
  leave: {call: venues/release, with: "${ input.from }", next: tell}
  tell: {call: tickets/announce, with: {moved_to: "${ hall.venue }"}}
