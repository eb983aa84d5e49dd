# yaml-language-server: $schema=../../schemas/mesh.schema.json
#
# The patterns are deployed to `home`, and three providers do the work. Every service echoes its request.
# The delays differ so that the timeline shows who waited for whom.
nodes:
  home:
    api: 127.0.0.1:7500
    peer: 127.0.0.1:7501

  shop:
    peer: 127.0.0.1:7511
    services:
      amend: {reply: "${ input }", delay: 50ms}
      invoice: {reply: "${ input }", delay: 100ms}
      notify: {reply: "${ input }", delay: 50ms}
      order: {reply: "${ input }", delay: 50ms}
      review: {reply: "${ input }", delay: 400ms}

  bank:
    peer: 127.0.0.1:7521
    services:
      charge: {reply: "${ input }", delay: 200ms}
      insure: {reply: "${ input }", delay: 100ms}
      refund: {reply: "${ input }", delay: 50ms}
      score: {reply: "${ input }", delay: 200ms}

  depot:
    peer: 127.0.0.1:7531
    services:
      inspect: {reply: "${ input }", delay: 600ms}
      pack: {reply: "${ input }", delay: 100ms}
      pick: {reply: "${ input }", delay: 100ms}
      ship: {reply: "${ input }", delay: 50ms}
