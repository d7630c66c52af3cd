reference: Ipopt on the AC equations in voltages and currents; the plain SOCP for the bound
runs:
- args: [solve, feeder.yaml]
  exit:
    one_of: [0, 3]
  expect:
    status:
      one_of: [optimal, feasible]
    relaxation.verdict: inexact
    relaxation.value: {near: -6.22364382e-08, within: 0.002}
    objective.value: {at_most: 94.9433509}
    objective.lower_bound: {at_most: 94.9253152}
