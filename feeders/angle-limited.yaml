# Angle limits within C2, for --model angle.
opfx: 1
name: Angle-limited
base_kv: 10
sources:
  - {id: grid, bus: 1}
lines:
  - {from: 1, to: 2, r_ohm: 2, x_ohm: 4, angle_min_deg: -30, angle_max_deg: 30}
  - {from: 2, to: 3, r_ohm: 3, x_ohm: 4, angle_min_deg: -30, angle_max_deg: 30}
loads:
  - {bus: 2, p_kw: 1500}
  - {bus: 3, p_kw: 1500}
generators:
  - {id: engine, bus: 3, p_max_kw: 1000}
