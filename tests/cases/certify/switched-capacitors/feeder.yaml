name: Baran-Wu 33
base_kv: 12.66
sources:
- {id: grid, bus: 1}
lines: ../../baran-wu-tables/lines-33.csv
loads: ../../baran-wu-tables/loads-33.csv
capacitors:
- {id: c14, bus: 14, q_kvar: 900, steps: 3}
- {id: c24, bus: 24, q_kvar: 900, steps: 2}
- {id: c30, bus: 30, q_kvar: 1800, steps: 4}
