reference: Ipopt on the AC equations in voltages and currents
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 73.2917188, within: 0.0007}
    buses[2].vm_pu: {near: 0.962444374, within: 0.0001}
    buses[2].va_deg: {near: -0.434737801, within: 0.01}
- args: [solve, feeder.yaml, --solver, ecos]
  exit: 0
  expect:
    relaxation.verdict: tight
    objective.value: {near: 73.2917188, within: 0.0007}
- args: [powerflow, feeder.yaml]
  exit: 0
  expect:
    losses_kw: {near: 87.1215252, within: 9.0e-05}
