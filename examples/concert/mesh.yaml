# yaml-language-server: $schema=../../schemas/mesh.schema.json
nodes:
  promoter:
    api: 127.0.0.1:7400
    peer: 127.0.0.1:7401
    people:
      stage_manager: {name: Stage manager}
  venues:
    peer: 127.0.0.1:7411
    services:
      book: {reply: {venue: "${ input.size } hall", seats: "${ {'large': 20000, 'medium': 15000, 'small': 10000}[input.size] }"}}
      release: {reply: {}}
  tickets:
    peer: 127.0.0.1:7421
    services:
      sell: {reply: "${ input.demand }"}
      refund: {reply: {}}
      announce: {reply: {}}
