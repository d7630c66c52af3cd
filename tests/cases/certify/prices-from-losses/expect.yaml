reference: Ipopt on the AC equations in voltages and currents
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    relaxation.verdict: tight
    objective.value: {near: 156.707085, within: 0.002}
    buses[18].vm_pu: {near: 0.913090479, within: 0.0001}
    buses[18].va_deg: {near: -0.495062735, within: 0.01}
    buses[18].marginal_p: {near: 45.8876972, within: 0.09}
    buses[18].marginal_q: {near: 3.42843042, within: 0.008}
