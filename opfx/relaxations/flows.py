"""What every model of the network supplies: voltages and branch flows, as expressions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from opfx.arrays import Array, Complexes, Floats, Indices
from opfx.network.model import Network
from opfx.network.point import Point, wrapped

Expression = Any
Constraint = Any


@dataclass(frozen=True, eq=False)
class Flows:
    """`p`, `q` and `ell` are P, Q and ℓ of each series element, divided by s, s and s²."""

    v: Expression
    p: Expression
    q: Expression
    ell: Expression
    constraints: list[Constraint]
    # Once solved, λ₂/λ₁ of each block of W that is larger than 2 × 2.
    rank_ratios: Callable[[], list[float]] = field(default=list)


@dataclass(frozen=True, eq=False)
class State:
    """Values of v, S and ℓ, which need not be physical."""

    network: Network
    v: Floats
    s: Complexes
    ell: Floats

    @cached_property
    def u(self) -> Floats:
        branches = self.network.branches
        return np.maximum(self.v[branches.from_bus], 1e-12) / branches.ratio_squared

    @cached_property
    def w(self) -> Complexes:
        """The product of the voltage behind the ratio and the conjugate of the one at `to`."""
        return np.asarray(self.u - self.network.branches.z.conj() * self.s)

    @cached_property
    def excess_ell(self) -> Floats:
        return np.asarray(np.maximum(self.ell - np.abs(self.s) ** 2 / self.u, 0))

    @cached_property
    def angles(self) -> Floats:
        """Recovered down the spanning tree [65]."""
        network = self.network
        return network.source_angle + network.tree.downwards(
            np.angle(network.branches.tap * self.w)
        )

    @cached_property
    def cycle_residuals(self) -> Floats:
        """For each branch, the phase shift [67] that would close its loop; 0 within the tree."""
        branches, chords = self.network.branches, self.network.tree.chords
        across = self.angles[branches.from_bus] - self.angles[branches.to_bus]
        residuals = np.zeros(len(branches))
        residuals[chords] = wrapped(across - np.angle(branches.tap * self.w))[chords]
        return residuals

    @cached_property
    def voltage(self) -> Complexes:
        return np.asarray(np.sqrt(np.maximum(self.v, 1e-12)) * np.exp(1j * self.angles))


def state_of(point: Point) -> State:
    series_power = point.inner_voltage * point.current.conj()
    return State(point.network, point.vm**2, series_power, np.abs(point.current) ** 2)


def gather(columns: Indices, width: int, weights: Array | float = 1.0) -> Any:
    """The matrix whose row k is `weights[k]` times entry `columns[k]` of a vector."""
    entries = np.array(np.broadcast_to(weights, len(columns)))
    return sparse.csr_array((entries, columns, np.arange(len(columns) + 1)), (len(columns), width))


def sending_voltage(
    network: Network, v: Expression, rows: Indices | slice = slice(None)
) -> Expression:
    """u: the squared voltage behind the ratio."""
    branches = network.branches
    return gather(branches.from_bus[rows], v.size, 1 / branches.ratio_squared[rows]) @ v


def voltage_across(network: Network) -> Any:
    """The matrix that takes v to each branch's u less the v at its `to` end."""
    branches, count = network.branches, len(network.buses)
    at_from = gather(branches.from_bus, count, 1 / branches.ratio_squared)
    return at_from - gather(branches.to_bus, count)


def rotated_cones(u: Expression, ell: Expression, p: Expression, q: Expression) -> Constraint:
    """u ℓ ≥ p² + q² [11c]."""
    return cp.SOC(u + ell, cp.vstack([2 * p, 2 * q, u - ell]))


def needs_current(network: Network) -> Array:
    """Where z is 0 and the current has no limit, ℓ is in no equation and is best left out."""
    return np.asarray((network.branches.z != 0) | np.isfinite(network.branches.i_max))
