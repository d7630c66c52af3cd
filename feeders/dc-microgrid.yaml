# A meshed 750 V DC network on which Theorem 15 guarantees exactness.
opfx: 1
name: DC microgrid
system: dc
base_kv: 0.75
sources:
  - {id: rectifier, bus: A, cost_per_mwh: 60}
lines:
  - {from: A, to: B, r_ohm: 0.06}
  - {from: B, to: C, r_ohm: 0.09}
  - {from: C, to: D, r_ohm: 0.05}
  - {from: D, to: A, r_ohm: 0.12}
loads:
  - {bus: B, p_kw: 150}
  - {bus: C, p_kw: 180}
  - {bus: D, p_kw: 60}
generators:
  - {id: fuel-cell, bus: C, p_max_kw: 200, cost_per_mwh: 50, cost_per_mw2h: 45}
