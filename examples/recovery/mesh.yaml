# yaml-language-server: $schema=../../schemas/mesh.schema.json
#
# Stand-ins for the providers of these examples. Most just give back their request.
nodes:
  home: {api: "127.0.0.1:7400", peer: "127.0.0.1:7401"}
  spare:
    peer: 127.0.0.1:7411
    services:
      collect_spare: {delay: 50ms, reply: {device: Active, pieces: 4, by: spare}}
  quality:
    peer: 127.0.0.1:7412
    services:
      count_by_hand: {delay: 2s, reply: {device: Active, pieces: 4, by: hand}}
      report: &echo {delay: 10ms, reply: "${ input }"}
      record: *echo
  office:
    peer: 127.0.0.1:7413
    services:
      cg0_top: *echo
      cg01_cop: *echo
      ag011: *echo
      ag011_cop: *echo
      ag032: *echo
  plant:
    peer: 127.0.0.1:7414
    services:
      ag012: *echo
      cg02_cop: *echo
      ag021: *echo
      ag021_cop: *echo
      ag04: *echo
      ag04_cop: *echo
  yard:
    peer: 127.0.0.1:7415
    services:
      ag021_top: *echo
      ag031: *echo
      ag031_cop: *echo
      cg03_top: *echo
      ag05: *echo
  registry:
    peer: 127.0.0.1:7416
    services:
      abort_application: *echo
      select_course: *echo
      submit: *echo
      check_course: *echo
      uncheck_course: *echo
      accept: *echo
      unaccept: *echo
      take_seat: *echo
      free_seat: *echo
      update_transcript: *echo
      restore_transcript: *echo
      distance_class: *echo
  bursar:
    peer: 127.0.0.1:7417
    services:
      grant_video: *echo
      revoke_video: *echo
      assess_tuition: *echo
      reset_account: *echo
      scholarship: *echo
      unscholarship: *echo
      department: *echo
      undepartment: *echo
      bill: *echo
  bank:
    peer: 127.0.0.1:7418
    services:
      ask_loan: *echo
      withdraw_loan: *echo
      check_condition: *echo
      uncheck_condition: *echo
      recheck_by_hand: *echo
      pay_out: *echo
      other_bank: *echo
  line:
    peer: 127.0.0.1:7419
    services:
      identify: *echo
      forget: *echo
      collect: {reply: {device: Active, pieces: 3}}
  airline:
    peer: 127.0.0.1:7420
    services:
      book: {delay: 100ms, reply: {date: "${ input.date }", seats: "${ input.date.endsWith('02-30') ? 0 : 1 }"}}
      refund: *echo
  charter:
    peer: 127.0.0.1:7421
    services:
      book_seat: *echo
      refund_seat: *echo
  hotels:
    peer: 127.0.0.1:7422
    services:
      book_room: {delay: 200ms, reply: {room: 12}}
      release_room: *echo
  tourism:
    peer: 127.0.0.1:7423
    services:
      reserve: *echo
      unreserve: *echo
      distance: *echo
  rentals:
    peer: 127.0.0.1:7424
    services:
      bike: *echo
      car: *echo
