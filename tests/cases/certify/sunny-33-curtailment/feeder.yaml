name: Baran-Wu 33
base_kv: 12.66
objective: curtailment
v_min_pu: 0.95
v_max_pu: 1.05
sources:
- {id: grid, bus: 1}
lines: ../../baran-wu-tables/lines-33.csv
loads: loads.csv
generators:
- {id: pv17, bus: 17, p_max_kw: 6761.38, s_max_kva: 7437.52}
- {id: pv16, bus: 16, p_max_kw: 3789.12, s_max_kva: 4168.03}
- {id: pv26, bus: 26, p_max_kw: 4309.5, s_max_kva: 4740.45}
