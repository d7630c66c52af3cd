reference: MATPOWER 8.1 runpf and runopf
runs:
- args: [powerflow, arithmetic.m]
  exit: 0
  expect:
    losses_kw: {near: 32.0357592, within: 0.0003}
    buses[12].vm_pu: {near: 0.942969824, within: 1.0e-06}
    buses[12].va_deg: {near: 28.5094207, within: 0.0001}
- args: [solve, arithmetic.m]
  exit: 0
  expect:
    objective.value: {near: 79.1233487, within: 0.008}
