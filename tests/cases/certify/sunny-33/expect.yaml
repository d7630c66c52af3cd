reference: Ipopt on the AC equations in voltages and currents; the plain SOCP for the bound; SCIP's global search confirms the optimum
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: inexact
    relaxation.value: {near: -9637.96375, within: 0.1}
    objective.value: {near: -9537.38416, within: 2.0}
    objective.lower_bound: {at_most: -9537.28878}
    objective.gap: {at_most: 0.0001}
