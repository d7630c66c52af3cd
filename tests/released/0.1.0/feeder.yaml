opfx: 1
name: Released
base_kv: 10
v_min_pu: 0.92
v_max_pu: 1.04
buses:
  - {id: lv, base_kv: 0.4}
sources:
  - {id: grid, bus: 1, v_pu: 1.01, cost_per_mwh: 50, price_profile: price}
lines:
  - {from: 1, to: 2, r_ohm: 1, x_ohm: 2}
  - {from: 3, to: 2, r_ohm: 1.5, x_ohm: 1}
  - {id: spare, from: 1, to: 3, r_ohm: 3, x_ohm: 3, in_service: false}
transformers:
  - {from: 3, to: lv, rated_kva: 630, r_percent: 1, x_percent: 4, ratio: 0.975, shift_deg: 150}
loads:
  - {bus: 2, p_kw: 700, q_kvar: 300, profile: homes}
  - {bus: lv, p_kw: 400, q_kvar: 100, profile: homes}
generators:
  - {id: engine, bus: 3, p_max_kw: 500, q_min_kvar: -100, q_max_kvar: 100, cost_per_mwh: 45, cost_per_mw2h: 20}
