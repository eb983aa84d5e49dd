# Each state starts when the one before it has completed.
service: sequence
states:
  order: {call: shop/order, next: charge}
  charge: {call: bank/charge, next: ship}
  ship: {call: depot/ship}
