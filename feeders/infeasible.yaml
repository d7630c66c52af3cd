# A load too far out: no dispatch keeps its voltage up, and opfx proves it.
opfx: 1
name: Infeasible
base_kv: 10
v_min_pu: 0.95
sources:
  - {id: grid, bus: substation}
lines:
  - {from: substation, to: village, r_ohm: 2, x_ohm: 2}
  - {from: village, to: quarry, r_ohm: 4, x_ohm: 3}
loads:
  - {bus: village, p_kw: 500, q_kvar: 200}
  - {bus: quarry, p_kw: 900, q_kvar: 500}
generators:
  - {id: roof, bus: village, p_max_kw: 200, s_max_kva: 220}
