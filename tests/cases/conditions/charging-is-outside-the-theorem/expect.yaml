reference: Theorem 5 has no shunts
runs:
- args: [check-conditions, feeder.yaml]
  exit: 3
  expect: {guarantee: none}
- args: [solve, feeder.yaml, --require-tight]
  exit: 0
