reference: Ipopt on the AC equations in voltages and currents
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 113.943964, within: 0.001}
    buses[4].vm_pu: {near: 0.98695362, within: 0.0001}
    buses[4].va_deg: {near: -1.09425189, within: 0.01}
- args: [solve, feeder.yaml, --solver, ecos]
  exit: 0
  expect:
    relaxation.verdict: tight
    objective.value: {near: 113.943964, within: 0.001}
- args: [powerflow, feeder.yaml]
  exit: 0
  expect:
    losses_kw: {near: 28.3367596, within: 3.0e-05}
