tasks:
  Estimate: garage/estimate
  Assess: insurer/assess
  Screen: insurer/find_fraud
  Medical: clinic/examine
  Pay: bank/pay
