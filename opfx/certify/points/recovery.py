"""From a model's solution to a dispatch that the devices can follow, and to its power flow."""

import numpy as np

from opfx.arrays import Complexes
from opfx.network.point import Dispatch, Point
from opfx.network.state import Solution
from opfx.network.units import Units
from opfx.powerflow.solve import run_power_flow

_SNAP = 1e-8  # an interior-point method stops about this share short of a bound


def dispatch_of(solution: Solution) -> Dispatch:
    state, network = solution.state, solution.state.network
    buses, units = network.buses, network.units
    vm = np.clip(np.sqrt(np.maximum(state.v, 0)), buses.vm_min, buses.vm_max)[units.bus]
    return Dispatch(
        power=within_regions(units, solution.power),
        vm=np.where(units.holds_voltage, vm, np.nan),
        steps=np.round(solution.steps),
        added_shift=state.cycle_residuals * network.phase_shifters,
    )


def within_regions(units: Units, power: Complexes) -> Complexes:
    """Remove the solver's last digits of error, so that every unit is exactly within its limits."""
    lower, upper = units.corners
    p = power.real / np.maximum(1, np.abs(power) / np.maximum(units.s_max, 1e-100))
    near = _SNAP * np.minimum(upper.real - lower.real, np.abs(power).max(initial=0))
    # On the circle, a hair more p would cost far more q.
    snaps = (upper.real - p < near) & (
        np.hypot(upper.real, power.imag) <= units.s_max * (1 + _SNAP)
    )
    p = np.where(snaps, upper.real, np.where(p - lower.real < near, lower.real, p))
    p = np.clip(p, lower.real, upper.real)
    return np.asarray(p + 1j * np.clip(power.imag, *units.q_range(p, p)))


def flow_near(solution: Solution) -> Point | None:
    """The power flow at the solution's dispatch, started from its phasors."""
    return run_power_flow(solution.state.network, dispatch_of(solution), solution.state.voltage)


def normal_flow(solution: Solution) -> Point | None:
    """What the network would really do under the solution's dispatch."""
    return run_power_flow(solution.state.network, dispatch_of(solution)) or flow_near(solution)
