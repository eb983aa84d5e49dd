# yaml-language-server: $schema=../../schemas/definition.schema.json
service: call_off
description: A worklet. The refunds come from the concert's own `undo`s, as it is removed.
states:
  tell: {call: tickets/announce, with: {called_off: "${ input.hall.venue }"}}
