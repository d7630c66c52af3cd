reference: Ipopt on the AC equations in voltages and currents
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 171.281898, within: 0.002}
    buses[65].vm_pu: {near: 0.918978485, within: 0.0001}
    buses[65].va_deg: {near: 1.15875197, within: 0.01}
- args: [solve, feeder.yaml, --solver, ecos]
  exit: 0
  expect:
    relaxation.verdict: tight
    objective.value: {near: 171.281898, within: 0.002}
- args: [powerflow, feeder.yaml]
  exit: 0
  expect:
    losses_kw: {near: 186.165073, within: 0.0002}
