reference: Ipopt on the AC equations in voltages and currents; the plain SOCP for the bound; SCIP's global search confirms the optimum
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: inexact
    relaxation.value: {near: -1.11258132e-05, within: 0.002}
    objective.value: {near: 61.3607046, within: 0.01}
    objective.lower_bound: {at_most: 61.3613183}
    objective.gap: {at_most: 0.0001}
