name: Baran-Wu 69
base_kv: 12.66
sources:
- {id: grid, bus: 1}
lines: ../../baran-wu-tables/lines-69.csv
loads: ../../baran-wu-tables/loads-69.csv
generators:
- {id: pv20, bus: 20, p_kw: 317.15, s_max_kva: 348.86}
- {id: pv43, bus: 43, p_kw: 352.36, s_max_kva: 387.59}
- {id: pv36, bus: 36, p_kw: 299.09, s_max_kva: 329.0}
- {id: pv22, bus: 22, p_kw: 411.27, s_max_kva: 452.4}
- {id: pv7, bus: 7, p_kw: 377.11, s_max_kva: 414.82}
- {id: pv53, bus: 53, p_kw: 144.08, s_max_kva: 158.49}
