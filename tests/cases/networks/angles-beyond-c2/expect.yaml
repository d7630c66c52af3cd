reference: closed form of equation (57)
runs:
- args: [check-conditions, feeder.yaml, --model, angle]
  exit: 3
  expect: {conditions.C1.holds: true, conditions.C2.holds: false}
- args: [solve, feeder.yaml, --model, angle]
  exit: 0
  expect:
    status: optimal
    objective.value: {near: 245.275681, within: 0.01}
