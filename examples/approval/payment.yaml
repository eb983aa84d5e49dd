# yaml-language-server: $schema=../../schemas/definition.schema.json
service: payment
description: One person at the bank prepares a payment, and another approves it.
input:
  type: object
  required: [payee, amount]
  properties:
    payee: {type: string}
    amount: {type: number, exclusiveMinimum: 0}
  examples: [{payee: Lyon Teapots, amount: 800}]
output: {decision: "${ verdict.decision }", by: "${ verdict.by }", transfer: "${ transfer }"}
states:
  prepare:
    human:
      at: bank
      title: Prepare ${ input.amount } for ${ input.payee }
      form:
        type: object
        required: [iban]
        properties:
          iban: {type: string, pattern: "^[A-Z]{2}[0-9A-Z]{4,32}$"}
      offer: {roles: clerk}
    with: {payee: "${ input.payee }", amount: "${ input.amount }", last_review: "${ verdict }"}
    as: order
    next: approve
  approve:
    human:
      at: bank
      title: Approve ${ input.amount } for ${ input.payee }
      form: {type: object, properties: {note: {type: string}}}
      decisions: [approve, return, reject]
      signed: by
      offer: {roles: approver, when: "item.amount <= person.attributes.limit"}
      not_by: prepare
    with: {amount: "${ input.amount }", iban: "${ order.iban }"}
    as: verdict
    on:
      - after: 2d
        do:
          - instead:
              human:
                at: bank
                title: Overdue, approve ${ input.amount } for ${ input.payee }
                decisions: [approve, reject]
                signed: by
                offer: {positions: head}
                not_by: prepare
              with: {amount: "${ input.amount }", iban: "${ order.iban }"}
          - raise: {type: undecided}
    next:
      - {when: "verdict.decision == 'approve'", to: pay}
      - {when: "verdict.decision == 'return'", to: prepare}
      - to: end
  pay: {call: clearing/transfer, with: {iban: "${ order.iban }", amount: "${ input.amount }"}, as: transfer}
