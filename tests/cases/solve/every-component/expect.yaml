reference: Ipopt on the AC equations in voltages and currents
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 105.210229, within: 0.001}
    buses[L5b].vm_pu: {near: 0.964848871, within: 0.0001}
    buses[L5b].va_deg: {near: -150.82672, within: 0.01}
- args: [solve, feeder.yaml, --solver, ecos]
  exit: 0
  expect:
    relaxation.verdict: tight
    objective.value: {near: 105.210229, within: 0.001}
- args: [powerflow, feeder.yaml]
  exit: 0
  expect:
    losses_kw: {near: 5.99309686, within: 6.0e-06}
