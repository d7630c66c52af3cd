reference: Ipopt on the AC equations in voltages and currents
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 176.081024, within: 0.002}
    buses[18].vm_pu: {near: 0.93, within: 0.0001}
    buses[18].va_deg: {near: 0.139933821, within: 0.01}
    buses[18].marginal_p: {near: 124.367502, within: 0.2}
    buses[18].marginal_q: {near: 66.8021297, within: 0.1}
