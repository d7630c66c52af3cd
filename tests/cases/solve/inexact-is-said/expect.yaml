reference: the plain SOCP
runs:
- args: [solve, feeder.yaml, --require-tight]
  exit: 3
  expect:
    relaxation.verdict: inexact
    relaxation.loose_branches: [1-2]
    relaxation.value: {near: -700.000013, within: 0.01}
