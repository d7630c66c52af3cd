"""The loss-free approximation [22] of a radial network. Shunts are no part of it."""

import numpy as np

from opfx.arrays import Complexes, Floats
from opfx.network.model import Network


def linear_flows(network: Network, unit_power: Complexes) -> Complexes:
    """S_lin [22a]: the power that each bus sends towards its source."""
    units = network.units
    injected = network.at_buses(units.bus, np.where(units.is_source, 0, unit_power))
    return network.tree.below(injected - network.buses.demand)


def linear_voltages(network: Network, flows: Complexes, vm: Floats) -> Floats:
    """v_lin [22b], a squared voltage. Only the sources' entries of `vm` are used."""
    rise = network.tree.along(2 * (network.rebased_z.conj() * flows).real)
    return np.asarray((vm[network.tree.root] ** 2 + rise) * np.abs(network.no_load_ratio) ** 2)
