name: Baran-Wu 33
base_kv: 12.66
sources:
- {id: grid, bus: 1}
lines: ../../baran-wu-tables/lines-33.csv
loads: ../../baran-wu-tables/loads-33.csv
generators:
- {id: dg18, bus: 18, p_max_kw: 600, q_min_kvar: -200, q_max_kvar: 200}
- {id: dg33, bus: 33, p_max_kw: 900, q_min_kvar: -300, q_max_kvar: 300}
