# PV against an upper voltage limit: the relaxation cheats, and opfx repairs it.
opfx: 1
name: Inexact
base_kv: 10
v_max_pu: 1.05
objective: import
sources:
  - {id: grid, bus: 1}
lines:
  - {from: 1, to: 2, r_ohm: 10, x_ohm: 15}
generators:
  - {id: pv, bus: 2, p_max_kw: 1000}
