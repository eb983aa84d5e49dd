# yaml-language-server: $schema=../../schemas/definition.schema.json
#
# Course enrolment, with assurance points in a loop, in parallel branches and in a choice. In the example
# input the third condition of the loan is not met, so that loan is undone and another bank is asked.
service: enrolment
input:
  required: [passed, seats, funding, conditions]
  examples: [{passed: [false, true, false], seats: 3, funding: scholarship, conditions: [true, true, false]}]
vars: {course: 0, condition: 0}
output: "${ loan }"
states:
  apply:
    undo: {call: registry/abort_application}
    states:
      select_course: {call: registry/select_course, next: submit}
      submit: {call: registry/submit}
    next: prerequisites

  # One prerequisite is enough. The rule leaves the loop, and the rounds before it are not undone.
  prerequisites:
    states:
      check_course:
        call: registry/check_course
        with: {passed: "${ input.passed[course] }"}
        ensures: "!result.passed"
        undo: {call: registry/uncheck_course}
        on: [{fault: postcondition, to: end}]
        next:
          - {when: "course + 1 < size(input.passed)", to: check_course, set: {course: "${ course + 1 }"}}
          - reject
      reject: {fail: rejected}
    next: seats_left
  seats_left: {requires: "input.seats > 0", next: register}

  register:
    parallel:
      records:
        states:
          accept: {call: registry/accept, undo: {call: registry/unaccept}, next: take_seat}
          take_seat: {call: registry/take_seat, undo: {call: registry/free_seat}, next: update_transcript}
          update_transcript: {call: registry/update_transcript, undo: {call: registry/restore_transcript}}
      services:
        states:
          grant_video: {call: bursar/grant_video, undo: {call: bursar/revoke_video}, next: assess_tuition}
          assess_tuition: {call: bursar/assess_tuition}
    on: [{fault: any, do: [undo, {instead: {call: registry/distance_class}}]}]
    next: funding

  funding:
    undo: {call: bursar/reset_account}
    states:
      which:
        next:
          - {when: "input.funding == 'scholarship'", to: scholarship}
          - {when: "input.funding == 'department'", to: department}
          - bill
      scholarship: {call: bursar/scholarship, undo: {call: bursar/unscholarship}, next: bill}
      department: {call: bursar/department, undo: {call: bursar/undepartment}, next: bill}
      bill: {call: bursar/bill}
    next: borrow

  borrow:
    as: loan
    result: {bank: first}
    states:
      ask_loan: {call: bank/ask_loan, undo: {call: bank/withdraw_loan}, next: check_condition}
      # Every condition must be met. A fault that leaves this loop has each of its rounds undone.
      check_condition:
        call: bank/check_condition
        with: {number: "${ condition }", met: "${ input.conditions[condition] }"}
        ensures: "result.met"
        undo: {call: bank/uncheck_condition, with: "${ result.number }"}
        on: [{fault: postcondition, do: [undo, {instead: {call: bank/recheck_by_hand}}]}]
        next:
          - {when: "condition + 1 < size(input.conditions)", to: check_condition, set: {condition: "${ condition + 1 }"}}
          - pay_out
      pay_out: {call: bank/pay_out}
    on: [{fault: any, do: [undo, {instead: {call: bank/other_bank, with: {bank: second}}}]}]
