name: Baran-Wu 33
base_kv: 12.66
objective: import
v_min_pu: 0.95
v_max_pu: 1.05
sources:
- {id: grid, bus: 1}
lines: ../../baran-wu-tables/lines-33.csv
loads: loads.csv
generators:
- {id: pv10, bus: 10, p_max_kw: 3011.69, s_max_kva: 3312.86}
- {id: pv5, bus: 5, p_max_kw: 5597.35, s_max_kva: 6157.09}
- {id: pv27, bus: 27, p_max_kw: 6250.96, s_max_kva: 6876.06}
