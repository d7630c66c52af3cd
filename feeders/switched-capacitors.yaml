# Two capacitor banks whose whole steps the solver picks.
opfx: 1
name: Switched capacitors
base_kv: 10
sources:
  - {id: grid, bus: 1}
lines:
  - {from: 1, to: 2, r_ohm: 1, x_ohm: 2}
  - {from: 2, to: 3, r_ohm: 1, x_ohm: 1}
  - {from: 3, to: 4, r_ohm: 2, x_ohm: 1}
loads:
  - {bus: 2, p_kw: 700, q_kvar: 500}
  - {bus: 3, p_kw: 700, q_kvar: 400}
  - {bus: 4, p_kw: 700, q_kvar: 450}
capacitors:
  - {id: c3, bus: 3, q_kvar: 1200, steps: 3}
  - {id: c4, bus: 4, q_kvar: 900, steps: 3}
