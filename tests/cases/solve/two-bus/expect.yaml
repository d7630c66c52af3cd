reference: Ipopt on the AC equations in voltages and currents
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 27.2546539, within: 0.0003}
    buses[2].vm_pu: {near: 0.957744504, within: 0.0001}
    buses[2].va_deg: {near: -1.79500335, within: 0.01}
- args: [solve, feeder.yaml, --solver, ecos]
  exit: 0
  expect:
    relaxation.verdict: tight
    objective.value: {near: 27.2546539, within: 0.0003}
- args: [powerflow, feeder.yaml]
  exit: 0
  expect:
    losses_kw: {near: 27.2546539, within: 3.0e-05}
