reference: B2 and B3 of the shunt-free twin by brute force; Ipopt and the plain SOCP differ, so exact would be a false promise
runs:
- args: [check-conditions, feeder.yaml]
  exit: 3
  expect:
    guarantee:
      one_of: [conditional, none]
    conditions.B2.holds: false
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    relaxation.verdict: inexact
    objective.value: {near: -329.83605, within: 0.07}
