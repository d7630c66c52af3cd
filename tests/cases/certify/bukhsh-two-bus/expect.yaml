reference: Ipopt on the AC equations in voltages and currents; the plain SOCP for the bound; SCIP's global search confirms the optimum
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: inexact
    relaxation.value: {near: 895.864619, within: 0.01}
    objective.value: {near: 905.72824, within: 0.2}
    objective.lower_bound: {at_most: 905.737297}
    objective.gap: {at_most: 0.0001}
