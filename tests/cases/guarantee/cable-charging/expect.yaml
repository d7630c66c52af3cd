reference: B2 and B3 of the shunt-free twin by brute force; Ipopt and the plain SOCP agree
runs:
- args: [check-conditions, feeder.yaml]
  exit: 0
  expect: {guarantee: exact}
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    relaxation.verdict: tight
    objective.value: {near: 99.7380641, within: 0.02}
