# The shape of figure 5 in the Self-Serv paper: one parallel state leads straight to another.
service: figure5
states:
  first:
    parallel:
      upper:
        states:
          s1: {call: a/s1, next: [{when: input.c1, to: s2}, end]}
          s2: {call: b/s2}
      lower:
        states:
          s3: {call: c/s3}
    next: [{when: input.c2, to: second}]
  second:
    parallel:
      upper:
        states:
          choose: {next: [{when: input.c3, to: s4}, s5]}
          s4: {call: a/s4}
          s5: {call: b/s5}
      lower:
        states:
          s6: {call: c/s6}
