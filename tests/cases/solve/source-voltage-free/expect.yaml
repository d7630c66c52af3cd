reference: Ipopt on the AC equations in voltages and currents
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 91.6258703, within: 0.0009}
    buses[4].vm_pu: {near: 0.96110024, within: 0.0001}
    buses[4].va_deg: {near: -2.37648631, within: 0.01}
- args: [solve, feeder.yaml, --solver, ecos]
  exit: 0
  expect:
    relaxation.verdict: tight
    objective.value: {near: 91.6258703, within: 0.0009}
- args: [powerflow, feeder.yaml]
  exit: 0
  expect:
    losses_kw: {near: 100.308826, within: 0.0001}
