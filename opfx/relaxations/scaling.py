"""A natural size for every branch, bus and unit, so that each variable is of order one.

On one common base, an LV service is a millionth of the feeder's head and its ℓ a trillionth, and
solvers then return wrong dispatches as "nearly optimal".
"""

from dataclasses import dataclass

import numpy as np

from opfx.arrays import Complexes, Floats
from opfx.network.model import Network

_GREATEST_DROP_PU = 0.5  # no unit is sized beyond what would move its voltage this far
_LOOP_DROP_PU = 0.1
_SHORT_PATH = 50  # branches


@dataclass(frozen=True, eq=False)
class Scale:
    branch: Floats
    bus: Floats
    unit: Floats
    total: float
    drop: float  # the voltage drop that counts as 1: errors in it add up along a path
    objective: float  # the change in the objective that the models count as 1


def natural_scale(network: Network, output: Complexes | None = None) -> Scale:
    """Size by what can be connected or, given each unit's `output`, by what is."""
    buses, branches, units, tree = network.buses, network.branches, network.units, network.tree
    switched = network.switched_shunt(network.capacitors.most_steps)
    connected = np.abs(buses.demand) + np.abs(network.branch_shunt + buses.shunt) + np.abs(switched)
    size = _generator_sizes(network, float(connected.sum()))
    if output is not None:
        size = np.where(units.is_generator, np.maximum(np.abs(output), 1e-2 * size), 0)
    connected = connected + network.at_buses(units.bus, size)
    total = float(connected.sum()) or 1.0
    # A dead end carries nothing, and is sized like the smallest thing that is connected.
    least = max(float(connected[connected > 0].min(initial=total)), 1e-7 * total)

    branch = np.zeros(len(branches))
    branch[tree.branch[tree.children]] = tree.below(connected)[tree.children]
    if not tree.radial:
        carried = np.minimum(_LOOP_DROP_PU / np.maximum(np.abs(branches.z), 1e-300), total)
        rated = np.minimum(carried, np.minimum(branches.i_max, branches.s_max))
        branch = np.where(tree.on_cycle(branches.from_bus, branches.to_bus), rated, branch)
    branch = np.maximum(branch, least)
    bus = np.maximum(connected, least)
    np.maximum.at(bus, branches.from_bus, branch)
    np.maximum.at(bus, branches.to_bus, branch)
    unit = np.where(size > 0, size, bus[units.bus])
    drop = min(1.0, _SHORT_PATH / tree.depth.max())
    return Scale(branch, bus, unit, total, drop, _objective_scale(network, branch, unit))


def _generator_sizes(network: Network, load: float) -> Floats:
    """0 for all other units. A limit of 1e9 that stands for "none" must not set the scale."""
    units = network.units
    lower, upper = units.corners
    reach = np.minimum(np.maximum(np.abs(lower), np.abs(upper)), units.s_max)
    least_output = np.hypot(np.clip(0, lower.real, upper.real), np.clip(0, lower.imag, upper.imag))
    reach = np.where(np.isfinite(reach), reach, load or 1.0)
    if network.tree.radial:
        impedance = network.tree.along(np.abs(network.rebased_z))[units.bus]
        reach = np.minimum(reach, load + _GREATEST_DROP_PU / np.maximum(impedance, 1e-300))
    return np.where(units.is_generator, np.maximum(reach, least_output), 0)


def _objective_scale(network: Network, branch: Floats, unit: Floats) -> float:
    objective = network.objective
    size = objective.loss_weight * np.abs(network.branches.z.real) @ branch**2
    size += (np.abs(objective.slope_at(unit)) + np.abs(objective.slope_at(0 * unit))) @ unit / 2
    size += (np.abs(objective.linear_q) + objective.quadratic_q * unit) @ unit
    # Interior-point methods do best when each branch's share of the objective is about one.
    return float(size or 1.0) / len(branch)
