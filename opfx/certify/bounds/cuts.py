"""A better bound on a tree, from cuts that forbid most of the phantom current.

Within a disc of centre c and radius ρ, |R|² is at most 2 Re(c̄ R) + ρ² − |c|²; for the disc around
a box, that is the sum of the secants of P² and Q². McCormick's two planes lie below v ℓ. So
v ℓ = |R|² gives two linear cuts for each disc. Their error is the square of the box's width,
and the boxes shrink each round by asking how far a flow can go in any point that is better than
the best by most of the gap allowed. When no such point is left, the gap is closed.
"""

from collections import deque

import numpy as np

from opfx.arrays import Complexes, Floats, Indices
from opfx.certify.bounds.lossless import exclude_worse_points
from opfx.certify.case import Case
from opfx.certify.points.recovery import normal_flow
from opfx.certify.points.sqp import repair
from opfx.network import polygons
from opfx.network.model import Network
from opfx.network.state import Solution, solution_at
from opfx.relaxations.branch_flow import branch_flow_socp
from opfx.relaxations.enforcement import Policy
from opfx.relaxations.flows import Constraint, gather
from opfx.relaxations.program import Program
from opfx.solvers.compiled import Outcome
from opfx.solvers.conic import CAREFUL, QUICK, ROUGH

METHOD = "cuts"
# Rounds times buses, after which SCIP does better. Not seconds, which would vary from run to run.
_BUS_ROUNDS = 14_000
_FLOWS_PER_ROUND = 3
_PATIENCE = 6  # rounds, over which the gap must shrink
_LEAST_GAIN = 0.25
_RECOVERY = 0.2
_RESTART_ROUNDS = (2, 12)
_ROOM = 1e-7  # left between cone and cut, for the interior-point method to move in


def refute_by_intervals(case: Case) -> None:
    """Prove the feeder infeasible if the bounds on its flows and voltages leave no room."""
    if case.enclosure.empty:
        case.account.prove(case.enclosure.ceiling, METHOD)


def bound_by_cuts(case: Case) -> None:
    """Prove a bound each round, and narrow the enclosure to the points that could beat it."""
    account, enclosure = case.account, case.enclosure
    exclude_worse_points(case)
    leads = _leading_buses(case.network)
    rested = np.ones(len(leads))
    # Phantom current moves to whichever flow is still wide, so each must have had its turn.
    patience = max(_PATIENCE, len(np.unique(leads)) // _FLOWS_PER_ROUND)
    gaps = deque([np.inf], patience + 1)
    for round_number in range(max(_BUS_ROUNDS // len(leads), _PATIENCE)):
        enclosure.propagate()
        model = _CutModel(case)
        outcome = model.solve()
        if outcome.status == "infeasible":
            account.prove(enclosure.ceiling, METHOD)
        if outcome.status != "solved" or model.program.is_out_of_scale():
            account.out_of_time()
            return
        account.prove(
            min(model.program.in_objective_units(outcome.bound), enclosure.ceiling), METHOD
        )
        solution = model.program.solution()
        # As the cuts tighten, their optimum becomes a start that may lead to a better point.
        if round_number in _RESTART_ROUNDS and not account.settled:
            flow = normal_flow(solution)
            repair(case, solution_at(flow) if flow else solution)
        gaps.append(account.gap)
        stalled = len(gaps) > patience and not gaps[-1] < (1 - _LEAST_GAIN) * gaps[0]
        if account.settled or stalled or account.out_of_time():
            return
        chosen = _loosest(solution, model.program.magnitude_shortfall(), leads, rested)
        rested = np.minimum(rested + _RECOVERY, 1)
        rested[chosen] = _RECOVERY
        model.narrow(chosen)


def _leading_buses(network: Network) -> Indices:
    """For each bus, the one below it whose flow all but fixes its own; -1 if no control does."""
    tree, units = network.tree, network.units
    lower, upper = units.corners
    has_control = np.zeros(len(network.buses), bool)
    has_control[units.bus[lower != upper]] = True
    has_control |= network.buses.current_demand != 0
    has_control[network.capacitors.bus[network.capacitors.switched]] = True
    lead = np.where(has_control, np.arange(len(has_control)), -1).tolist()
    parent = tree.parent.tolist()
    for bus in tree.children[::-1].tolist():
        if lead[bus] >= 0:
            lead[parent[bus]] = lead[bus] if lead[parent[bus]] < 0 else parent[bus]
    return np.array(lead)


def _loosest(solution: Solution, shortfall: Floats, leads: Indices, rested: Floats) -> Indices:
    """The buses whose flows to narrow next. One that was narrowed lately counts for less."""
    network = solution.state.network
    phantom = network.tree.at_child(np.abs(network.branches.z) * solution.state.excess_ell)
    phantom += np.abs(network.buses.current_demand) * shortfall
    promise = network.at_buses(leads[leads >= 0], phantom[leads >= 0]) * rested**2
    best: Indices = np.argsort(-promise, kind="stable")[:_FLOWS_PER_ROUND]
    return best[np.flatnonzero(promise[best] > 1e-4 * promise.max())]


class _CutModel:
    """The relaxation with its cuts, which speak of R, v and ℓ as `Enclosure` does, but scaled."""

    def __init__(self, case: Case) -> None:
        self.case, self.enclosure = case, case.enclosure
        network, scale = case.network, case.scale
        low, high = np.sqrt(np.maximum(self.enclosure.v * self.enclosure.ratio_squared, 0))
        policy = Policy(vm_range=(low, high))
        self.program = Program(network, scale, branch_flow_socp(network, scale), policy)
        tree, branches = network.tree, network.branches
        # R = sign × S − lost × ℓ
        self.sign = np.where(tree.points_down, 1.0, -1.0)
        self.lost = tree.points_down * tree.at_child(branches.z * scale.branch)
        self.size = tree.at_child(scale.branch)
        self.p, self.q = polygons.boxes(self.enclosure.received)
        self.cuts = [] if self.enclosure.empty else self._cuts()

    def solve(self) -> Outcome:
        if self.enclosure.empty:
            return Outcome("infeasible")
        return self.program.solve(self.case.in_time([QUICK, CAREFUL, ROUGH]), more=self.cuts)

    def _cuts(self) -> list[Constraint]:
        enclosure, network = self.enclosure, self.program.network
        bounded = np.isfinite([*self.p, *self.q, *enclosure.v, *enclosure.ell]).all(axis=0)
        at = np.flatnonzero(bounded & (network.rebased_z != 0))
        p, q = self.p[:, at], self.q[:, at]
        centre, radius = (
            p.mean(axis=0) + 1j * q.mean(axis=0),
            np.hypot(p[1] - p[0], q[1] - q[0]) / 2,
        )
        other_centre, other_radius = (values[at] for values in enclosure.discs())
        # A disc that holds the whole box adds nothing.
        clips = np.abs(other_centre - centre) + radius > 1.001 * other_radius
        return self._disc_cuts(
            np.append(at, at[clips]),
            np.append(centre, other_centre[clips]),
            np.append(radius, other_radius[clips]),
        )

    def _disc_cuts(self, at: Indices, centre: Complexes, radius: Floats) -> list[Constraint]:
        """v̄ ℓ + ℓ̄ v − v̄ ℓ̄ ≤ 2 Re(c̄ R) + ρ² − |c|², with v̄ and ℓ̄ both upper or both lower ends."""
        enclosure, flows, network = self.enclosure, self.program.flows, self.program.network
        branch, size = network.tree.branch[at], self.size[at]
        centre, radius = centre / size, radius / size
        lost = 2 * (centre.conj() * self.lost[at]).real
        rebase = enclosure.ratio_squared[network.branches.to_bus[branch]]
        cuts = []
        for v_end, ell_end in zip(enclosure.v[:, at], enclosure.ell[:, at] / size**2, strict=True):
            weight = 1 / np.maximum(ell_end, 1)
            terms = (
                (flows.v, at, ell_end / enclosure.ratio_squared[at]),
                (flows.ell, branch, v_end * rebase + lost),
                (flows.p, branch, -2 * centre.real * self.sign[at]),
                (flows.q, branch, -2 * centre.imag * self.sign[at]),
            )
            left = sum(gather(rows, x.size, weight * factor) @ x for x, rows, factor in terms)
            cuts.append(
                left <= weight * (v_end * ell_end + radius**2 - np.abs(centre) ** 2 + _ROOM)
            )
        return cuts if len(at) else []

    def narrow(self, buses: Indices) -> None:
        """Push the flow into each of `buses`, and each free source's voltage, as far as they go."""
        account, enclosure, program = self.case.account, self.enclosure, self.program
        network, flows, more = program.network, program.flows, list(self.cuts)
        enclosure.ceiling = min(enclosure.ceiling, account.good_enough_bound)
        if np.isfinite(enclosure.ceiling):
            more.append(program.cost <= program.as_cost(enclosure.ceiling))
        compiled = program.compile(self.case.in_time([ROUGH])[0], more=more)
        p, q, ell, v = map(compiled.columns, (flows.p, flows.q, flows.ell, flows.v))

        def shrink(box: Floats, bus: int, terms: dict[int, float], unit: float) -> None:
            if box[0, bus] > box[1, bus] or account.out_of_time():
                return
            direction = np.zeros(len(compiled.data["c"]))
            direction[list(terms)] = list(terms.values())
            box[0, bus] = max(box[0, bus], unit * (compiled.least(direction) - _ROOM))
            box[1, bus] = min(box[1, bus], unit * (_ROOM - compiled.least(-direction)))

        for bus in buses.tolist():
            k, sign, lost = network.tree.branch[bus], self.sign[bus], self.lost[bus]
            shrink(self.p, bus, {p[k]: sign, ell[k]: -lost.real}, self.size[bus])
            if not network.dc:
                shrink(self.q, bus, {q[k]: sign, ell[k]: -lost.imag}, self.size[bus])
        roots = network.tree.root[buses] if len(buses) else network.source_bus
        for bus in np.unique(roots[enclosure.v[0, roots] < enclosure.v[1, roots]]).tolist():
            shrink(enclosure.v, bus, {v[bus]: 1.0}, 1.0)
        enclosure.restrict(self.p, self.q)
