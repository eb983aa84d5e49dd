# A change is taken only while the parcel is in `packed`: not before, and not after. Try `--signal change`.
service: milestone
input:
  required: [patience]
  examples: [{patience: 500ms}]
states:
  order: {call: shop/order, split: and, next: [pack, changeable]}

  pack: {call: depot/pack, next: packed}
  packed: {place: true, next: [collected, due]}
  collected: {receive: collected, next: ship}
  due: {wait: "${ input.patience }", next: ship}
  ship: {call: depot/ship, next: exit}

  changeable: {place: true, next: change}
  change: {during: packed, receive: change, next: amend}
  amend: {call: shop/amend, next: changeable}
