# yaml-language-server: $schema=../../schemas/mesh.schema.json
#
# A shop asks for payments, which the bank's people check. Give each a `token` to make them sign in.
nodes:
  shop:
    api: 127.0.0.1:7400
    peer: 127.0.0.1:7401
  bank:
    api: 127.0.0.1:7410
    peer: 127.0.0.1:7411
    people:
      ann: {name: Ann, roles: [clerk, approver], reports_to: cho, attributes: {limit: 1000}}
      bob: {name: Bob, roles: [clerk, approver], reports_to: cho, attributes: {limit: 10000}}
      cho: {name: Cho, roles: [approver], position: head, attributes: {limit: 1000000}, privileges: [administer]}
  clearing:
    peer: 127.0.0.1:7421
    services:
      transfer: {reply: {reference: "${ input.iban }/${ input.amount }"}}
