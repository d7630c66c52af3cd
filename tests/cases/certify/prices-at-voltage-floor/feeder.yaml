name: Baran-Wu 33
base_kv: 12.66
v_min_pu: 0.93
sources:
- {id: grid, bus: 1, cost_per_mwh: 40}
lines: ../../baran-wu-tables/lines-33.csv
loads: ../../baran-wu-tables/loads-33.csv
generators:
- {id: dg12, bus: 12, p_max_kw: 900, cost_per_mwh: 70, cost_per_mw2h: 30}
- {id: dg30, bus: 30, p_max_kw: 900, cost_per_mwh: 70, cost_per_mw2h: 30}
