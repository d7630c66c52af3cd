"""The network: buses, branches, units and capacitor banks as parallel arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opfx.arrays import Array, Complexes, Floats, Indices, Mask, Texts, sum_at
from opfx.network.objective import Objective
from opfx.network.tree import Tree


@dataclass(frozen=True, eq=False)
class Buses:
    ids: Texts
    amps_per_pu: Floats  # NaN where the nominal voltage is unknown
    vm_min: Floats
    vm_max: Floats
    demand: Complexes
    shunt: Complexes  # the admittance of fixed capacitors
    guess: Complexes | None  # the file's own start for Newton's method

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False)
class Branches:
    """An ideal ratio `tap` at the `from` end, then `z` in series with `y` at each side."""

    ids: Texts
    from_bus: Indices
    to_bus: Indices
    z: Complexes
    y: Complexes
    tap: Complexes
    i_max: Floats
    s_max: Floats
    angle_min: Floats
    angle_max: Floats
    length_km: Floats
    nameplate: Floats  # a transformer's rated power, which is no limit; NaN where there is none

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def ratio_squared(self) -> Floats:
        return np.abs(self.tap) ** 2


@dataclass(frozen=True, eq=False)
class Units:
    """Whatever injects power: the sources, then the generators, then any that an option added."""

    ids: Texts
    kind: Texts  # source, generator, sink (--oversatisfy) or support (--model angle)
    bus: Indices
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats
    s_max: Floats
    pf_min: Floats  # NaN for none
    q_per_p: Floats  # NaN unless q is tied to p
    set_power: Complexes
    set_voltage: Complexes  # NaN unless it holds its bus; only a source holds the angle too

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def is_source(self) -> Mask:
        return np.asarray(self.kind == "source")

    @cached_property
    def is_generator(self) -> Mask:
        return np.asarray(self.kind == "generator")

    @cached_property
    def holds_voltage(self) -> Mask:
        """In an optimisation. A generator's `v_pu` is for a plain power flow only."""
        return np.asarray(self.is_source | (self.kind == "support"))

    @cached_property
    def is_box(self) -> Mask:
        """Whether p and q are limited each by itself."""
        return np.asarray(np.isinf(self.s_max) & np.isnan(self.pf_min) & np.isnan(self.q_per_p))

    @cached_property
    def q_per_p_max(self) -> Floats:
        return np.asarray(np.tan(np.arccos(self.pf_min)))

    def q_range(self, p_low: Floats, p_high: Floats) -> tuple[Floats, Floats]:
        """The least and most q that the limits allow at some p between `p_low` and `p_high`."""
        with np.errstate(invalid="ignore"):  # NaN is "no such limit", which fmin passes over
            # Along the power-factor limit q grows with p, until it meets the circle.
            best_p = np.clip(np.fmax(self.s_max * self.pf_min, 0), p_low, p_high)
            circle = np.sqrt(np.maximum(self.s_max**2 - best_p**2, 0))
            wedge = np.where(self.pf_min == 1, 0, self.q_per_p_max * np.maximum(best_p, 0))
            reach = np.fmin(np.fmin(circle, wedge), np.inf)
            tied = np.where(self.q_per_p == 0, 0, self.q_per_p * np.array([p_low, p_high]))
        return (
            np.fmax(np.maximum(self.q_min, -reach), tied.min(axis=0)),
            np.fmin(np.minimum(self.q_max, reach), tied.max(axis=0)),
        )

    @cached_property
    def corners(self) -> tuple[Complexes, Complexes]:
        """The lower and upper corners of the smallest boxes around the injection regions."""
        p_low = np.maximum(self.p_min, np.where(np.isnan(self.pf_min), -self.s_max, 0))
        p_high = np.minimum(self.p_max, self.s_max)
        q_low, q_high = self.q_range(p_low, p_high)
        return as_complex(p_low, q_low), as_complex(p_high, q_high)


@dataclass(frozen=True, eq=False)
class Capacitors:
    """Fixed ones have 0 `steps`, and are part of their bus's shunt."""

    ids: Texts
    bus: Indices
    susceptance: Floats
    steps: Indices
    set_step: Floats

    @cached_property
    def switched(self) -> Indices:
        return np.flatnonzero(self.steps)

    @cached_property
    def most_steps(self) -> Floats:
        """One entry for each switched capacitor, as in every array of steps."""
        return self.steps[self.switched].astype(float)

    @cached_property
    def susceptance_per_step(self) -> Floats:
        return np.asarray(self.susceptance[self.switched] / self.most_steps)


@dataclass(frozen=True, eq=False)
class Network:
    buses: Buses
    branches: Branches
    units: Units
    capacitors: Capacitors
    tree: Tree
    objective: Objective
    dc: bool = False
    enforce_b2: bool = False
    phase_shifters: bool = False
    fixed_voltage: bool = False

    @cached_property
    def source_bus(self) -> Indices:
        return self.units.bus[self.units.is_source]

    @cached_property
    def source_angle(self) -> Floats:
        """For each bus, the angle of the source that it hangs from."""
        angle = np.zeros(len(self.buses))
        angle[self.source_bus] = np.angle(self.units.set_voltage[self.units.is_source])
        return angle[self.tree.root]

    @cached_property
    def no_load_ratio(self) -> Complexes:
        """Each bus's voltage over its source's when nothing flows. Dividing by it removes taps."""
        return np.asarray(np.exp(self.tree.downwards(np.log(self.branches.tap))))

    @cached_property
    def rebased_z(self) -> Complexes:
        """The impedance above each bus, once the taps are removed."""
        ratio = np.abs(self.no_load_ratio[self.branches.to_bus])
        return self.tree.at_child(self.branches.z / ratio**2)

    @cached_property
    def branch_shunt(self) -> Complexes:
        """The admittance that the ends of branches put on each bus."""
        branches = self.branches
        at_from = self.at_buses(branches.from_bus, branches.y / branches.ratio_squared)
        return np.asarray(at_from + self.at_buses(branches.to_bus, branches.y))

    @property
    def has_shunts(self) -> bool:
        return bool(self.branches.y.any() or self.buses.shunt.any() or self.capacitors.steps.any())

    @property
    def has_cycle_condition(self) -> bool:
        """Whether angles must close around loops [12]. On DC they do so by themselves."""
        return not (self.tree.radial or self.phase_shifters or self.dc)

    def at_buses(self, bus: Indices, values: Array) -> Array:
        return sum_at(bus, values, len(self.buses))

    def switched_shunt(self, steps: Floats) -> Complexes:
        capacitors = self.capacitors
        admittance = 1j * capacitors.susceptance_per_step * steps
        return sum_at(capacitors.bus[capacitors.switched], admittance, len(self.buses))


def as_complex(real: Floats, imag: Floats) -> Complexes:
    """Unlike `real + 1j * imag`, this keeps an infinite part from spoiling the other."""
    result = np.empty(len(real), complex)
    result.real, result.imag = real, imag
    return result
