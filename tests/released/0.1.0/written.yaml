opfx: 1
name: Released
objective: cost
base_kv: 10
v_min_pu: 0.92
v_max_pu: 1.04
buses:
  - {id: lv, base_kv: 0.4, v_start_pu: 1.002757848379514, va_start_deg: -152.37248536331543}
  - {id: 1, v_start_pu: 1.01, va_start_deg: 0}
  - {id: 2, v_start_pu: 0.9941091863839397, va_start_deg: -0.9004799537756799}
  - {id: 3, v_start_pu: 0.990306435116155, va_start_deg: -1.032957194783037}
sources:
  - {id: grid, bus: 1, v_pu: 1.01, v_min_pu: 1.01, v_max_pu: 1.01, cost_per_mwh: 50, price_profile: price}
lines:
  - {id: 1-2, from: 1, to: 2, r_ohm: 1, x_ohm: 2}
  - {id: 3-2, from: 3, to: 2, r_ohm: 1.5, x_ohm: 1}
  - {id: spare, from: 1, to: 3, r_ohm: 3, x_ohm: 3, in_service: false}
transformers:
  - {id: "3-lv", from: 3, to: lv, rated_kva: 630, r_percent: 1, x_percent: 4, ratio: 0.975, shift_deg: 150}
loads:
  - {id: load-2, bus: 2, p_kw: 700, q_kvar: 300, profile: homes}
  - {id: load-lv, bus: lv, p_kw: 400, q_kvar: 100, profile: homes}
generators:
  - {id: engine, bus: 3, p_kw: 158.9560007747245, q_kvar: 99.99999545691962, p_min_kw: 0, p_max_kw: 500, q_min_kvar: -100, q_max_kvar: 100, cost_per_mwh: 45, cost_per_mw2h: 20}
