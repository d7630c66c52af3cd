"""Boxes that hold every real operating point of a tree, by interval propagation.

Everything is kept per bus, for the branch above it, with the taps removed: R is the power that the
bus receives, and ℓ = |R|² / v. Flows are bounded from the leaves up, then voltages from the source
down. A box is an array whose two rows are its lower and upper ends.
"""

from math import inf

import numpy as np

from opfx.arrays import Complexes, Floats, Mask
from opfx.network.model import Network
from opfx.network.scaling import Scale

_ROUNDING = 1e-9  # each box is widened by this share of its scale
_MOST_PASSES = 30


class Boxes:
    def __init__(self, network: Network, scale: Scale) -> None:
        self.network = network
        self.ceiling = inf  # points whose objective is above this may lie outside the boxes
        buses, branches, tree = network.buses, network.branches, network.tree
        self.ratio_squared = np.abs(network.no_load_ratio) ** 2
        self.size = tree.at_child(scale.branch)
        self.v = np.array([buses.vm_min, buses.vm_max]) ** 2 / self.ratio_squared
        # A rating bounds the series flow, give or take the shunt at that end.
        inner_vm = np.sqrt(self.v[1] * self.ratio_squared[branches.to_bus[tree.branch]])
        with np.errstate(invalid="ignore", divide="ignore"):
            by_current = (branches.i_max * np.maximum(np.abs(branches.tap), 1))[
                tree.branch
            ] * inner_vm
            shunt = np.nan_to_num(np.abs(branches.y[tree.branch]) * inner_vm**2, nan=0, posinf=inf)
            # Nor can the voltage across a branch be more than its two ends' together.
            across = np.sqrt(self.v[1]) + np.sqrt(self.v[1, tree.parent])
            by_ohm = np.sqrt(self.v[1]) * across / np.abs(network.rebased_z)
        rating = np.fmin(np.fmin(branches.s_max[tree.branch], by_current) + shunt, by_ohm)
        self.p, self.q = np.array([-rating, rating]), np.array([-rating, rating])
        self.ell = np.array([0 * self.size, 0 * self.size + inf])

    @property
    def empty(self) -> bool:
        return any(bool((box[0] > box[1]).any()) for box in (self.p, self.q, self.v))

    def propagate(self) -> None:
        for _ in range(0 if self.empty else _MOST_PASSES):
            before = np.minimum(self.v[1], 1e6) - self.v[0]
            self._flows_upwards()
            self._voltages_downwards()
            after = np.minimum(self.v[1], 1e6) - self.v[0]
            if self.empty or (after > 0.9 * before - 1e-7).all():
                return

    def discs(self) -> tuple[Complexes, Floats]:
        """A centre and a radius around each R; infinite if there is none.

        The corners of a box lie far outside an inverter's circle, so below inverters this is the
        closer fit. Discs add by adding their centres and their radii.
        """
        network, tree, units = self.network, self.network.tree, self.network.units
        circled = np.isfinite(units.s_max) & (units.corners[0] != units.corners[1])
        p, q = self._taken(~circled)
        z = network.rebased_z
        lost = box_times(z.real, self.ell), box_times(z.imag, self.ell)
        for own, box in zip((p, q), lost, strict=True):
            own += [network.at_buses(tree.parent[tree.children], end[tree.children]) for end in box]
        bounded = np.isfinite([*p, *q]).all(axis=0)
        p, q = np.where(bounded, p, 0), np.where(bounded, q, 0)
        radius = np.hypot(p[1] - p[0], q[1] - q[0]) / 2
        radius += network.at_buses(units.bus[circled], units.s_max[circled])
        # Sums over subtrees are differences of one running sum, which a huge term would spoil.
        usable = bounded & (radius < 1e6 * self.size.max())
        centre = tree.below(np.where(usable, p.mean(axis=0) + 1j * q.mean(axis=0), 0))
        radius = tree.below(np.where(usable, radius, 0)) + 10 * _ROUNDING * self.size.max()
        return centre, np.where(tree.below(1 * ~usable) > 0, inf, radius)

    def _taken(self, counted: Mask | slice = slice(None)) -> tuple[Floats, Floats]:
        """Boxes on the real and reactive power that each bus takes, with the `counted` units."""
        network, units, capacitors = self.network, self.network.units, self.network.capacitors
        shunt = (network.buses.shunt + network.branch_shunt).conj() * self.ratio_squared
        boxes = []
        for part in (np.real, np.imag):
            injected = [
                network.at_buses(units.bus[counted], part(corner)[counted])
                for corner in units.corners
            ]
            boxes.append(
                part(network.buses.demand) - injected[::-1] + box_times(part(shunt), self.v)
            )
        at = capacitors.bus[capacitors.switched]
        most = box_times(
            capacitors.susceptance[capacitors.switched] * self.ratio_squared[at], self.v[:, at]
        )
        boxes[1][0] -= network.at_buses(at, np.maximum(most[1], 0))
        boxes[1][1] -= network.at_buses(at, np.minimum(most[0], 0))
        return boxes[0], boxes[1]

    def _flows_upwards(self) -> None:
        tree, z = self.network.tree, self.network.rebased_z
        parent, (v_low, v_high) = tree.parent.tolist(), self.v.tolist()
        ell_low, ell_high = self.ell.tolist()
        pad = (_ROUNDING * self.size).tolist()
        taken = self._taken()
        parts = [
            (*sums.tolist(), *box.tolist(), weight.tolist())
            for sums, box, weight in zip(taken, (self.p, self.q), (z.real, z.imag), strict=True)
        ]
        for bus in tree.children[::-1].tolist():
            least = most = 0.0
            for sum_low, sum_high, low, high, _ in parts:
                low[bus] = a = max(low[bus], sum_low[bus] - pad[bus])
                high[bus] = b = min(high[bus], sum_high[bus] + pad[bus])
                nearest = max(a, -b, 0.0)
                least, most = least + nearest * nearest, most + max(a * a, b * b)
            ell_low[bus] = least / v_high[bus] if 0 < v_high[bus] < inf else 0.0
            ell_high[bus] = most / v_low[bus] if v_low[bus] > 0 else inf
            for sum_low, sum_high, low, high, weight in parts:
                k = weight[bus]
                lost = sorted((k * ell_low[bus], k * ell_high[bus])) if k else (0.0, 0.0)
                sum_low[parent[bus]] += low[bus] + lost[0]
                sum_high[parent[bus]] += high[bus] + lost[1]
        self.p, self.q = (np.array(part[2:4]) for part in parts)
        self.ell = np.array([ell_low, ell_high])

    def _voltages_downwards(self) -> None:
        tree, z = self.network.tree, self.network.rebased_z
        drop = (
            box_times(2 * z.real, self.p)
            + box_times(2 * z.imag, self.q)
            + box_times(abs(z) ** 2, self.ell)
        )
        parent, (least_drop, most_drop), (low, high) = (
            tree.parent.tolist(),
            drop.tolist(),
            self.v.tolist(),
        )
        for bus in tree.children.tolist():
            low[bus] = max(low[bus], low[parent[bus]] - most_drop[bus] - _ROUNDING)
            high[bus] = min(high[bus], high[parent[bus]] - least_drop[bus] + _ROUNDING)
        self.v = np.array([low, high])


def box_times(factor: Floats, box: Floats) -> Floats:
    """A box times a constant, with 0 × ∞ = 0."""
    return np.sort(factor * np.where(factor == 0, 0, box), axis=0)
