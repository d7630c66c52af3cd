"""Every radial configuration at once, as a mixed-integer SOCP.

Each branch has a copy for each way in which it could feed, with a share y that is 1 if it does.
A copy is written in perspective: its voltages, flows and current all vanish with y. Each bus takes
its voltage from the one copy that feeds it, so no voltage drop needs a large constant.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from pyscipopt import quicksum

from opfx.arrays import Floats, Mask, as_complex, greatest
from opfx.certify.account import Account
from opfx.certify.bounds.scip_program import ScipProgram
from opfx.certify.presolve import far_out
from opfx.errors import SolverError
from opfx.network.model import Network
from opfx.network.parts import with_units
from opfx.network.reach import without_limits
from opfx.network.scaling import natural_scale
from opfx.relaxations.enforcement import Policy
from opfx.relaxations.flows import Flows
from opfx.relaxations.program import Program

WIDEST_VM = (0.5, 1.5)  # what the bound covers at a bus without limits
_UNBOUNDED = 1e3  # times its scale


class Switches(NamedTuple):
    """What may change in a network whose switches are all closed."""

    free: Mask
    opens_at: Mask  # for each end: whether the branch, when open, stays charged from the other
    on_fixed_loop: Mask  # the branches in parallel that cannot be switched
    follows: Mask  # of those, the ones that count as no path
    needs_feeding: Mask  # for each bus


class _Copy(NamedTuple):
    y: Any
    v: tuple[Any, Any]  # at the `from` bus and at the `to` bus
    p: Any
    q: Any
    ell: Any


class SwitchModel(ScipProgram):
    def __init__(self, network: Network, switches: Switches, account: Account[Any, Any]) -> None:
        self.scale = scale = natural_scale(network)
        self.network, self.switches = without_limits(network, far_out(network, scale)), switches
        branches, count = network.branches, len(network.buses)
        self.ends = np.array([branches.from_bus, branches.to_bus])
        self.charged = np.unique(self.ends[:, branches.y != 0])
        super().__init__(self._without_branch_equations(), account)
        self.only_prove()
        self.least_taken, self.v_range, self.most_current = self._ranges()
        self.is_looped = network.tree.on_cycle(*self.ends)
        must_feed = network.tree.below(1 * switches.needs_feeding) > 0
        self.fed = [
            1.0 if certain else self.model.addVar(ub=1)
            for certain in switches.needs_feeding | (network.tree.parent < 0)
        ]
        self.feeding: list[list[tuple[Any, Any]]] = [[] for _ in range(count)]  # each y and voltage
        self.copies = [self._add_branch(k, must_feed) for k in range(len(branches))]
        self._add_shunts(self._add_buses())
        if (self.least_taken.real < 0).any():
            self._forbid_islands()

    def _without_branch_equations(self) -> Program:
        """A free unit at each charged bus stands for the shunts of its branches."""
        network, branches, unlimited = (
            self.network,
            self.network.branches,
            np.full(len(self.network.branches), np.inf),
        )
        bare = replace(
            network,
            branches=replace(branches, y=0 * branches.y, angle_min=-unlimited, angle_max=unlimited),
            ratings=replace(network.ratings, i_max=unlimited, s_max=unlimited),
        )
        limits = {"p_min": -np.inf, "p_max": np.inf, "q_min": -np.inf, "q_max": np.inf}
        bare = with_units(bare, "generator", self.charged, 0, **limits)
        scale = replace(self.scale, unit=np.append(self.scale.unit, self.scale.bus[self.charged]))
        v, (p, q, ell) = (
            cp.Variable(len(network.buses)),
            (cp.Variable(len(branches)) for _ in range(3)),
        )
        return Program(bare, scale, Flows(v, p, q, ell, [v >= 0]), Policy(exact=True))

    def _ranges(self) -> tuple[Any, Floats, float]:
        """Each bus's least power taken and range of v, and the most current anywhere."""
        network, buses, branches, units = (
            self.network,
            self.network.buses,
            self.network.branches,
            self.network.units,
        )
        vm = np.array(
            [
                np.where(buses.vm_min > 0, buses.vm_min, WIDEST_VM[0]),
                np.where(np.isinf(buses.vm_max), WIDEST_VM[1], buses.vm_max),
            ]
        )
        switched = network.switched_shunt(network.capacitors.most_steps)
        # An open end draws its charging through the other one.
        shunts = 2.5 * network.at_buses(
            self.ends.ravel(),
            np.tile(branches.y, 2) / np.append(branches.ratio_squared, np.ones(len(branches))),
        )
        least = []
        for part in (np.real, np.imag):
            given = network.at_buses(
                units.bus, np.where(units.is_source, 0, part(units.corners[1]))
            )
            taken = part(buses.demand) - given - greatest(-part(buses.current_demand), *vm)
            taken -= greatest(-part(buses.shunt.conj()), *vm**2)
            least.append(
                taken + sum(np.minimum(part(y.conj()), 0) for y in (switched, shunts)) * vm[1] ** 2
            )
        is_plain = (branches.tap == 1).all() and (branches.slack == 1).all()
        if min(branches.z.real.min(), branches.z.imag.min()) < 0:
            least = [np.full(len(buses), -np.inf)] * 2
        elif is_plain and np.min(least) >= 0:
            vm[1] = np.clip(vm[1, network.source_bus].max(), *vm)
        reach = np.where(
            units.is_source,
            0,
            np.minimum(
                np.hypot(
                    *(
                        np.abs([part(c) for c in units.corners]).max(axis=0)
                        for part in (np.real, np.imag)
                    )
                ),
                units.s_max,
            ),
        )
        drawn = (np.abs(buses.demand) + network.at_buses(units.bus, reach)) / vm[0] + np.abs(
            buses.current_demand
        )
        drawn += np.abs([buses.shunt, switched, shunts]).sum(axis=0) * vm[1]
        turns = np.maximum(branches.ratio_squared, 1 / branches.ratio_squared) * branches.slack
        most = drawn.sum() * np.sqrt(turns.prod())
        return as_complex(*least), vm**2, float(most)

    def _add_branch(self, k: int, must_feed: Mask) -> dict[int, _Copy]:
        """Its copies, by the end that each feeds."""
        model, tree, switches, ends = (
            self.model,
            self.network.tree,
            self.switches,
            self.ends[:, k].tolist(),
        )
        fed_ends = [end for end in (0, 1) if tree.parent[ends[end]] >= 0]
        if not self.is_looped[k]:
            fed_ends = [int(tree.branch[ends[1]] == k)]
        is_certain = not self.is_looped[k] and must_feed[ends[fed_ends[0]]]
        copies = {}
        for end in fed_ends[:1] if switches.follows[k] else fed_ends:
            y = model.addVar(vtype="B" if switches.free[k] else "C", lb=1.0 * is_certain, ub=1)
            copies[end] = copy = self._add_copy(k, end, y)
            if not switches.follows[k]:
                self.feeding[ends[end]].append((y, copy.v[end]))
        closed = quicksum(copy.y for copy in copies.values())
        for end, bus in enumerate(ends if copies else ()):
            model.addCons(closed <= self.fed[bus] if switches.free[k] else closed == self.fed[bus])
            rest = self.v[bus] - quicksum(copy.v[end] for copy in copies.values())
            self._within(rest, 1 - closed, bus)
        for name in ("p", "q", "ell"):
            model.addCons(
                getattr(self, name)[k] == quicksum(getattr(copy, name) for copy in copies.values())
            )
        return copies

    def _within(self, v: Any, share: Any, bus: int) -> None:
        least, most = self.v_range[:, bus].tolist()
        self.model.addConss([v >= least * share, v <= most * share])

    def _add_copy(self, k: int, end: int, y: Any) -> _Copy:
        model, network, size = self.model, self.network, float(self.scale.branch[k])
        branches, ends = network.branches, self.ends[:, k].tolist()
        z, slack, ratio_squared = (
            complex(branches.z[k] * size),
            float(branches.slack[k]),
            float(branches.ratio_squared[k]),
        )
        p, q, u, ell = model.addVar(lb=None), model.addVar(lb=None), model.addVar(), model.addVar()
        far = u - 2 * (z.real * p + z.imag * q) + abs(z) ** 2 * ell
        if slack > 1:
            far = model.addVar()
            model.addConss([far <= slack * u, u <= slack * far])
        self._within(ratio_squared * u, y, ends[0])
        self._within(far, y, ends[1])
        model.addCons(p * p + q * q <= u * ell)
        vm = np.sqrt(max(self.v_range[1, ends[0]] / ratio_squared, self.v_range[1, ends[1]]))
        shunt, lowest = abs(branches.y[k]), np.sqrt(self.v_range[0, ends[1]])
        rated = min(network.i_max[k] + shunt * vm, (network.s_max[k] + shunt * vm**2) / lowest)
        current = min(rated, self.most_current * (1 + 9 * self.switches.on_fixed_loop[k])) / size
        if current < _UNBOUNDED:
            model.addCons(ell <= current**2 * y)
        received = (p - z.real * ell, q - z.imag * ell) if end else (-p, -q)
        for part, power in zip((np.real, np.imag), received, strict=True):
            taken = part(self.least_taken)
            least = (np.minimum(taken, 0).sum() + max(taken[ends[end]], 0)) / size
            most = min(current * vm, (network.s_max[k] + shunt * vm**2) / size)
            least = -most if self.switches.on_fixed_loop[k] else max(least, -most)
            model.addConss(
                [
                    side >= 0
                    for side, bound in ((power - least * y, least), (most * y - power, most))
                    if abs(bound) < _UNBOUNDED
                ]
            )
        return _Copy(y, (ratio_squared * u, far), p, q, ell)

    def _add_buses(self) -> list[Any]:
        """One copy feeds each. Returns each one's v if it is fed, and 0 if not."""
        live_v = list(self.v)
        for bus in self.network.tree.children.tolist():
            shares, voltages = zip(*self.feeding[bus], strict=True)
            self.model.addCons(quicksum(shares) == self.fed[bus])
            live_v[bus] = quicksum(voltages)
            self._within(self.v[bus] - live_v[bus], 1 - self.fed[bus], bus)
        return live_v

    def _add_shunts(self, live_v: list[Any]) -> None:
        branches = self.network.branches
        drawn: dict[int, list[tuple[complex, Any]]] = {bus: [] for bus in self.charged.tolist()}
        for k in np.flatnonzero(branches.y).tolist():
            y, z = branches.y[k], branches.z[k]
            for end, bus in enumerate(self.ends[:, k].tolist()):
                closed_v = quicksum(copy.v[end] for copy in self.copies[k].values())
                rebase = 1 if end else branches.ratio_squared[k]
                drawn[bus].append((y / rebase, closed_v))
                if self.switches.opens_at[1 - end, k]:
                    drawn[bus].append(((y + y / (1 + z * y)) / rebase, live_v[bus] - closed_v))
        losses = []
        for unit, (bus, parts) in enumerate(drawn.items(), len(self.network.units)):
            size = float(self.scale.bus[bus])
            for injected, part in ((self.unit_p, np.real), (self.unit_q, np.imag)):
                self.model.addCons(
                    injected[unit]
                    + quicksum(float(part(y.conjugate())) / size * v for y, v in parts)
                    == 0
                )
            losses.append(-size * self.unit_p[unit])
        if weight := self.network.objective.loss_weight / self.scale.objective:
            self.model.setObjective(self.model.getObjective() + weight * quicksum(losses))

    def _forbid_islands(self) -> None:
        """A loop around a generator could feed itself. So each bus takes a token from a source."""
        tree, count = self.network.tree, len(self.network.buses)
        on_loop = np.unique(self.ends[:, self.is_looped])
        arriving: dict[int, list[Any]] = {bus: [] for bus in on_loop.tolist()}
        for k in np.flatnonzero(self.is_looped & ~self.switches.follows).tolist():
            for end, copy in self.copies[k].items():
                self.model.addCons((tokens := self.model.addVar()) <= copy.y)
                arriving[self.ends[end, k]].append(tokens)
                arriving[self.ends[1 - end, k]].append(-tokens)
        for bus, tokens in arriving.items():
            if tree.parent[bus] >= 0 and self.is_looped[tree.branch[bus]]:
                self.model.addCons(count * quicksum(tokens) >= self.fed[bus])

    def exclude(self, closed: Mask) -> None:
        """Rule out the configuration in which these, and no other switches, carry power."""
        self.model.freeTransform()
        states = (
            (quicksum(copy.y for copy in self.copies[k].values()), closed[k])
            for k in np.flatnonzero(self.switches.free)
        )
        self.model.addCons(quicksum(1 - state if was else state for state, was in states) >= 1)

    def least(self, cutoff: float) -> tuple[float, list[Mask]]:
        """A bound, up to `cutoff`, and the closed branches of each solution below that."""
        model, account = self.model, self.account
        if cutoff < np.inf:
            model.setObjlimit(self.program.as_cost(cutoff))
        try:
            self.optimise()
        except TimeoutError:
            return min(self.in_objective_units(self.watcher.bound), cutoff), []
        except SolverError:
            account.stopped_by = "failure of the global search"
            return -np.inf, []
        if model.getStatus() in ("unbounded", "inforunbd", "unknown"):
            return -np.inf, []
        if model.getStatus() == "infeasible":
            return cutoff, []
        found = [
            np.array(
                [sum(each[copy.y] for copy in copies.values()) > 0.5 for copies in self.copies]
            )
            for each in model.getSols()
            if self.in_objective_units(model.getSolObjVal(each)) < cutoff
        ]
        return min(self.in_objective_units(model.getDualbound()), cutoff), found
