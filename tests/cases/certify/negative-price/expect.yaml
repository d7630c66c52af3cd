reference: Ipopt on the AC equations in voltages and currents; the plain SOCP for the bound; SCIP's global search confirms the optimum
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: inexact
    relaxation.value: {near: -35.3580885, within: 0.001}
    objective.value: {near: -22.8317961, within: 0.005}
    objective.lower_bound: {at_most: -22.8315677}
    objective.gap: {at_most: 0.0001}
