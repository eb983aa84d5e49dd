# yaml-language-server: $schema=../../schemas/rules.schema.json
rule_set: concert_rules
trees:
  - on: precondition
    state: show
    rules:
      - when: sold < hall.seats * 0.75
        do: [{suspend: item}, {compensate: {service: move, with: {from: "${ hall }", size: medium}}}, {continue: item}]
        case: {sold: 14000, hall: {seats: 20000}}
        except:
          - when: sold < hall.seats * 0.5
            do: [{suspend: item}, {compensate: {service: move, with: {from: "${ hall }", size: small}}}, {continue: item}]
            case: {sold: 9000, hall: {seats: 20000}}
            except:
              - when: sold < hall.seats * 0.2
                do: [{suspend: instance}, {compensate: call_off}, {remove: instance}]
                case: {sold: 2000, hall: {seats: 20000}}
  - on: instance_trigger
    rules:
      - when: trigger == 'the band has split up'
        do: [{suspend: instance}, {compensate: call_off}, {remove: instance}]
