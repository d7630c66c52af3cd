name: Baran-Wu 33
base_kv: 12.66
sources:
- {id: grid, bus: 1}
lines: ../../baran-wu-tables/lines-33.csv
loads: ../../baran-wu-tables/loads-33.csv
