reference: an AC power flow at every combination of steps
runs:
- args: [solve, feeder.yaml]
  exit: 0
  expect:
    status: optimal
    objective.value: {near: 133.544869, within: 0.03}
    capacitors[c14].step: 1
    capacitors[c24].step: 1
    capacitors[c30].step: 3
