reference: B2 and B3 of the shunt-free twin by brute force; Ipopt and the plain SOCP differ, so exact would be a false promise
runs:
- args: [check-conditions, feeder.yaml]
  exit: 3
  expect:
    guarantee:
      one_of: [conditional, none]
    unless:
      has: {element: branch, id: 1-2, limit: max_a}
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    relaxation.verdict: inexact
    objective.value: {near: -58.4042961, within: 0.01}
