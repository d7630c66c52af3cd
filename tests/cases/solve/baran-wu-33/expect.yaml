reference: Ipopt on the AC equations in voltages and currents
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 202.677126, within: 0.002}
    buses[18].vm_pu: {near: 0.913090479, within: 0.0001}
    buses[18].va_deg: {near: -0.495062735, within: 0.01}
    losses_kw: {near: 202.677126, within: 0.001}
- args: [solve, feeder.yaml, --solver, ecos]
  exit: 0
  expect:
    relaxation.verdict: tight
    objective.value: {near: 202.677126, within: 0.002}
- args: [powerflow, feeder.yaml]
  exit: 0
  expect:
    losses_kw: {near: 202.677126, within: 0.0002}
