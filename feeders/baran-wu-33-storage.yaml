# The 33-bus feeder with PV, a battery, and a price that follows demand; has profiles.
# Lines and loads: M. E. Baran and F. F. Wu, "Network reconfiguration in distribution systems for
# loss reduction and load balancing", IEEE Trans. Power Delivery 4(2), 1989, doi:10.1109/61.25627.
# Everything else is made up for this example.
opfx: 1
name: Baran-Wu 33 with storage
base_kv: 12.66
objective: cost
v_min_pu: 0.9
v_max_pu: 1.05
sources:
  - {id: grid, bus: 1, cost_per_mwh: 120, price_profile: homes}
generators:
  - {id: pv18, bus: 18, p_max_kw: 3000, s_max_kva: 3300, profile: sun}
  - {id: pv25, bus: 25, p_max_kw: 2500, s_max_kva: 2750, profile: sun}
  - {id: pv33, bus: 33, p_max_kw: 3000, s_max_kva: 3300, profile: sun}
lines:
  - {from: 1, to: 2, r_ohm: 0.0922, x_ohm: 0.047}
  - {from: 2, to: 3, r_ohm: 0.493, x_ohm: 0.2511}
  - {from: 3, to: 4, r_ohm: 0.366, x_ohm: 0.1864}
  - {from: 4, to: 5, r_ohm: 0.3811, x_ohm: 0.1941}
  - {from: 5, to: 6, r_ohm: 0.819, x_ohm: 0.707}
  - {from: 6, to: 7, r_ohm: 0.1872, x_ohm: 0.6188}
  - {from: 7, to: 8, r_ohm: 0.7114, x_ohm: 0.2351}
  - {from: 8, to: 9, r_ohm: 1.03, x_ohm: 0.74}
  - {from: 9, to: 10, r_ohm: 1.044, x_ohm: 0.74}
  - {from: 10, to: 11, r_ohm: 0.1966, x_ohm: 0.065}
  - {from: 11, to: 12, r_ohm: 0.3744, x_ohm: 0.1238}
  - {from: 12, to: 13, r_ohm: 1.468, x_ohm: 1.155}
  - {from: 13, to: 14, r_ohm: 0.5416, x_ohm: 0.7129}
  - {from: 14, to: 15, r_ohm: 0.591, x_ohm: 0.526}
  - {from: 15, to: 16, r_ohm: 0.7463, x_ohm: 0.545}
  - {from: 16, to: 17, r_ohm: 1.289, x_ohm: 1.721}
  - {from: 17, to: 18, r_ohm: 0.732, x_ohm: 0.574}
  - {from: 2, to: 19, r_ohm: 0.164, x_ohm: 0.1565}
  - {from: 19, to: 20, r_ohm: 1.5042, x_ohm: 1.3554}
  - {from: 20, to: 21, r_ohm: 0.4095, x_ohm: 0.4784}
  - {from: 21, to: 22, r_ohm: 0.7089, x_ohm: 0.9373}
  - {from: 3, to: 23, r_ohm: 0.4512, x_ohm: 0.3083}
  - {from: 23, to: 24, r_ohm: 0.898, x_ohm: 0.7091}
  - {from: 24, to: 25, r_ohm: 0.896, x_ohm: 0.7011}
  - {from: 6, to: 26, r_ohm: 0.203, x_ohm: 0.1034}
  - {from: 26, to: 27, r_ohm: 0.2842, x_ohm: 0.1447}
  - {from: 27, to: 28, r_ohm: 1.059, x_ohm: 0.9337}
  - {from: 28, to: 29, r_ohm: 0.8042, x_ohm: 0.7006}
  - {from: 29, to: 30, r_ohm: 0.5075, x_ohm: 0.2585}
  - {from: 30, to: 31, r_ohm: 0.9744, x_ohm: 0.963}
  - {from: 31, to: 32, r_ohm: 0.3105, x_ohm: 0.3619}
  - {from: 32, to: 33, r_ohm: 0.341, x_ohm: 0.5302}
loads:
  - {bus: 2, p_kw: 100, q_kvar: 60, profile: homes}
  - {bus: 3, p_kw: 90, q_kvar: 40, profile: homes}
  - {bus: 4, p_kw: 120, q_kvar: 80, profile: homes}
  - {bus: 5, p_kw: 60, q_kvar: 30, profile: homes}
  - {bus: 6, p_kw: 60, q_kvar: 20, profile: homes}
  - {bus: 7, p_kw: 200, q_kvar: 100, profile: homes}
  - {bus: 8, p_kw: 200, q_kvar: 100, profile: homes}
  - {bus: 9, p_kw: 60, q_kvar: 20, profile: homes}
  - {bus: 10, p_kw: 60, q_kvar: 20, profile: homes}
  - {bus: 11, p_kw: 45, q_kvar: 30, profile: homes}
  - {bus: 12, p_kw: 60, q_kvar: 35, profile: homes}
  - {bus: 13, p_kw: 60, q_kvar: 35, profile: homes}
  - {bus: 14, p_kw: 120, q_kvar: 80, profile: homes}
  - {bus: 15, p_kw: 60, q_kvar: 10, profile: homes}
  - {bus: 16, p_kw: 60, q_kvar: 20, profile: homes}
  - {bus: 17, p_kw: 60, q_kvar: 20, profile: homes}
  - {bus: 18, p_kw: 90, q_kvar: 40, profile: homes}
  - {bus: 19, p_kw: 90, q_kvar: 40, profile: homes}
  - {bus: 20, p_kw: 90, q_kvar: 40, profile: homes}
  - {bus: 21, p_kw: 90, q_kvar: 40, profile: homes}
  - {bus: 22, p_kw: 90, q_kvar: 40, profile: homes}
  - {bus: 23, p_kw: 90, q_kvar: 50, profile: homes}
  - {bus: 24, p_kw: 420, q_kvar: 200, profile: homes}
  - {bus: 25, p_kw: 420, q_kvar: 200, profile: homes}
  - {bus: 26, p_kw: 60, q_kvar: 25, profile: homes}
  - {bus: 27, p_kw: 60, q_kvar: 25, profile: homes}
  - {bus: 28, p_kw: 60, q_kvar: 20, profile: homes}
  - {bus: 29, p_kw: 120, q_kvar: 70, profile: homes}
  - {bus: 30, p_kw: 200, q_kvar: 600, profile: homes}
  - {bus: 31, p_kw: 150, q_kvar: 70, profile: homes}
  - {bus: 32, p_kw: 210, q_kvar: 100, profile: homes}
  - {bus: 33, p_kw: 60, q_kvar: 40, profile: homes}
storage:
  - {id: battery, bus: 17, p_max_kw: 600, capacity_kwh: 2000, initial_kwh: 500,
     charge_efficiency: 0.95, discharge_efficiency: 0.92}
