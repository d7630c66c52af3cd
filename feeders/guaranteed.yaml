# A feeder on which B1-B3 hold, so the relaxation is sure to be exact.
opfx: 1
name: Guaranteed
base_kv: 10
v_min_pu: 0.93
v_max_pu: 1.05
sources:
  - {id: grid, bus: substation, cost_per_mwh: 50}
lines:
  - {from: substation, to: mill, r_ohm: 1, x_ohm: 2}
  - {from: mill, to: village, r_ohm: 1, x_ohm: 1}
  - {from: village, to: farm, r_ohm: 2, x_ohm: 1}
loads:
  - {bus: mill, p_kw: 900, q_kvar: 400}
  - {bus: village, p_kw: 700, q_kvar: 250}
  - {bus: farm, p_kw: 300, q_kvar: 100}
generators:
  - {id: biogas, bus: farm, p_max_kw: 800, pf_min: 0.95, cost_per_mwh: 35, cost_per_mw2h: 15}
