reference: Ipopt on the circuit equations
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 24.0640938, within: 0.0002}
