"""The options that change the problem, each as a change to the network."""

from dataclasses import dataclass, replace

import numpy as np

from opfx.choices import DEFAULT_MODEL, MODELS
from opfx.errors import InputError
from opfx.network.model import Network
from opfx.network.parallels import merge_parallels
from opfx.network.parts import with_units
from opfx.words import listed, quoted


@dataclass(frozen=True)
class Variant:
    model: str = DEFAULT_MODEL
    enforce_b2: bool = False
    oversatisfy: bool = False
    phase_shifters: bool = False
    free_taps: bool = False
    reconfigure: bool = False
    enforce_ratings: bool = False  # which a balanced feeder's always are

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"the model is {quoted(self.model)}. Use {listed(MODELS, last='or')}.")
        if self.free_taps and self.model == "angle":
            raise InputError("--model angle holds every voltage. Leave it out, or --free-taps.")
        if self.reconfigure and (others := self.changes(enforce_b2=False)):
            raise InputError(f"--reconfigure cannot be combined with {others}. Leave one out.")

    def changes(self, enforce_b2: bool = True) -> str:
        """The options in use that change the network's physics or limits, by name."""
        used = {
            "--model angle": self.model == "angle",
            "--enforce-b2": self.enforce_b2 and enforce_b2,
            "--oversatisfy": self.oversatisfy,
            "--phase-shifters": self.phase_shifters,
        }
        return listed([name for name, is_used in used.items() if is_used])

    def apply(self, network: Network) -> Network:
        if not self.phase_shifters:  # one could sit on any parallel branch
            network = merge_parallels(network)
        if self.model == "angle":
            network = _with_fixed_voltages(network)
        if self.oversatisfy:
            network = _without_lower_bounds(network)
        if self.enforce_b2 and not network.tree.radial:
            raise InputError("B2 is defined on radial feeders only. Leave out --enforce-b2.")
        if self.phase_shifters and network.dc:
            raise InputError("a DC network has no phase to shift. Leave out --phase-shifters.")
        return replace(network, enforce_b2=self.enforce_b2, phase_shifters=self.phase_shifters)

    def assumptions(self) -> list[str]:
        statements = {
            "Reactive power is ignored, and every voltage is held at 1 pu or at the nearest value "
            "that its limits allow (--model angle).": self.model == "angle",
            "B2 is enforced: the loss-free voltage must stay below each upper limit, which may "
            "exclude better dispatches (--enforce-b2).": self.enforce_b2,
            "Lower bounds on injections are dropped: any bus may take more than its load "
            "(--oversatisfy).": self.oversatisfy,
            "Each branch outside a spanning tree may have an ideal phase shifter "
            "(--phase-shifters).": self.phase_shifters,
            "Each tap may take any position in its range, and like transformers in parallel take "
            "the same (--free-taps).": self.free_taps,
            "Switches may open and close, so that one path feeds each bus with a device "
            "(--reconfigure).": self.reconfigure,
        }
        return [statement for statement, applies in statements.items() if applies]


def _without_lower_bounds(network: Network) -> Network:
    """A4: a free sink for real and reactive power at each bus, and no floor under a source."""
    units = network.units
    units = replace(
        units,
        p_min=np.where(units.is_source, -np.inf, units.p_min),
        q_min=np.where(units.is_source, -np.inf, units.q_min),
    )
    q_min = 0.0 if network.dc or network.fixed_voltage else -np.inf
    buses = np.sort(network.tree.children)
    return with_units(replace(network, units=units), "sink", buses, p_min=-np.inf, q_min=q_min)


def _with_fixed_voltages(network: Network) -> Network:
    """Problem [26]. Free reactive support at every bus is the same as ignoring reactive power."""
    if network.dc:
        raise InputError("a DC network has no angles. Use another --model.")
    buses, units = network.buses, network.units
    vm = np.ones(len(buses))
    vm[network.source_bus] = np.abs(units.set_voltage[units.is_source])
    vm = np.clip(vm, buses.vm_min, buses.vm_max)
    lower, upper = units.corners
    q_reach, nothing = np.where(units.is_source, np.inf, 0.0), np.full(len(units), np.nan)
    zero = np.zeros(len(units))
    capacitors = network.capacitors
    real_only = replace(
        network,
        buses=replace(
            buses,
            vm_min=vm,
            vm_max=vm,
            demand=buses.demand + vm * buses.current_demand,
            current_demand=0 * buses.demand,
        ),
        units=replace(
            units,
            p_min=lower.real,
            p_max=upper.real,
            q_min=-q_reach,
            q_max=q_reach,
            s_max=np.full(len(units), np.inf),
            pf_min=nothing,
            q_per_p=nothing,
        ),
        capacitors=replace(capacitors, steps=0 * capacitors.steps, set_step=np.zeros(0)),
        objective=replace(network.objective, linear_q=zero, quadratic_q=zero),
        fixed_voltage=True,
    )
    held = np.sort(network.tree.children)
    return with_units(real_only, "support", held, q_min=-np.inf, q_max=np.inf, set_voltage=vm[held])
