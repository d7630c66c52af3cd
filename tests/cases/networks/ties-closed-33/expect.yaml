reference: Ipopt on the AC equations; the plain SOCP for the value with phase shifters (Corollary 11)
runs:
- args: [solve, feeder.yaml, --phase-shifters]
  exit: 0
  expect:
    status: optimal
    objective.value: {near: 122.52152, within: 0.001}
- args: [solve, feeder.yaml, --time-limit, '5']
  exit:
    one_of: [0, 3]
  expect:
    relaxation.verdict: inexact
    relaxation.cycle_condition: false
    relaxation.loose_branches: []
    relaxation.value: {near: 122.52152, within: 0.001}
    objective.value: {near: 123.29083, within: 0.001}
- args: [solve, feeder.yaml, --model, chordal]
  exit: 0
  expect:
    status: optimal
    objective.value: {near: 123.29083, within: 0.01}
- args: [powerflow, feeder.yaml]
  exit: 0
  expect:
    losses_kw: {near: 123.29083, within: 0.0001}
