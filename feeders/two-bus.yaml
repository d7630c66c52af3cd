# The smallest feeder: one line and one load, which can be checked by hand.
opfx: 1
name: Two buses
base_kv: 10
sources:
  - {id: grid, bus: 1}
lines:
  - {from: 1, to: 2, r_ohm: 2, x_ohm: 4}
loads:
  - {bus: 2, p_kw: 1000, q_kvar: 500}
