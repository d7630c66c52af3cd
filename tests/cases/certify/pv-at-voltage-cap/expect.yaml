reference: Ipopt on the AC equations in voltages and currents; the plain SOCP for the bound; SCIP's global search confirms the optimum
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: inexact
    relaxation.value: {near: -700.000013, within: 0.008}
    objective.value: {near: -530.180767, within: 0.1}
    objective.lower_bound: {at_most: -530.175465}
    objective.gap: {at_most: 0.0001}
