"""A better bound on a tree, from cuts that forbid most of the phantom current.

Over a box, the secants of P² and Q² lie above them and McCormick's planes lie below v ℓ. So
v ℓ = P² + Q² gives two linear cuts on each branch. Their error is the square of the box's width,
and the boxes shrink each round by asking how far a flow can go in any point as good as the best.
"""

import cvxpy as cp
import numpy as np

from opfx.arrays import Array, Floats, Indices
from opfx.certify.intervals import Boxes
from opfx.certify.ledger import Ledger
from opfx.certify.recovery import normal_flow
from opfx.certify.repair import repair, start_at
from opfx.network.model import Network
from opfx.relaxations.branch_flow import branch_flow_socp
from opfx.relaxations.flows import Constraint, gather
from opfx.relaxations.program import Program, Solution
from opfx.relaxations.solvers import CAREFUL, QUICK, Compiled, solve_with_any

METHOD = "cuts"
_MOST_ROUNDS = 25
_FLOWS_PER_ROUND = 10
_ROUNDS_WITHOUT_GAIN = 3
_ROOM = 1e-8  # left between cone and cut, for the interior-point method to move in


def bound_by_cuts(ledger: Ledger, boxes: Boxes) -> None:
    """Narrows `boxes` to the points no worse than the ledger's."""
    leads = _leading_buses(ledger.network)
    gap, idle = np.inf, 0
    for round_number in range(_MOST_ROUNDS):
        ceiling = ledger.point.objective if ledger.point else np.inf
        boxes.propagate()
        if boxes.empty:
            # Nothing is as good as the best point, which the tolerance on limits let in.
            return ledger.prove(ceiling, METHOD)
        model = _CutModel(ledger, boxes)
        outcome = solve_with_any(model.program.problem(more=model.cuts), [CAREFUL, QUICK])
        if outcome.status == "infeasible":
            return ledger.prove(ceiling, METHOD)
        if outcome.status != "solved":
            return None
        ledger.prove(min(model.program.in_objective_units(outcome.bound), ceiling), METHOD)
        solution = model.program.solution()
        if not ledger.settled and round_number == 1:
            flow = normal_flow(solution)
            repair(ledger, start_at(flow) if flow else solution)
        idle = 0 if ledger.gap < 0.9 * gap else idle + 1
        gap = ledger.gap
        if ledger.settled or ledger.out_of_time() or idle >= _ROUNDS_WITHOUT_GAIN:
            return None
        model.narrow(_loosest(solution, leads))
    return None


def _leading_buses(network: Network) -> Indices:
    """For each bus, the one below it whose flow all but fixes its own; -1 if no control does."""
    tree, units = network.tree, network.units
    lower, upper = units.corners
    has_control = np.zeros(len(network.buses), bool)
    has_control[units.bus[lower != upper]] = True
    has_control[network.capacitors.bus[network.capacitors.switched]] = True
    lead = np.where(has_control, np.arange(len(has_control)), -1).tolist()
    parent = tree.parent.tolist()
    for bus in tree.children[::-1].tolist():
        if lead[bus] >= 0:
            lead[parent[bus]] = lead[bus] if lead[parent[bus]] < 0 else parent[bus]
    return np.array(lead)


def _loosest(solution: Solution, leads: Indices) -> Indices:
    network = solution.state.network
    phantom = network.tree.at_child(np.abs(network.branches.z) * solution.state.excess_ell)
    total = network.at_buses(leads[leads >= 0], phantom[leads >= 0])
    worst = np.argsort(-total, kind="stable")[:_FLOWS_PER_ROUND]
    return worst[total[worst] > 1e-4 * total.max()]


class _CutModel:
    """The relaxation with its cuts, which speak of R, v and ℓ as `Boxes` does, but scaled."""

    def __init__(self, ledger: Ledger, boxes: Boxes) -> None:
        self.ledger, self.boxes = ledger, boxes
        network, scale = ledger.network, ledger.scale
        self.program = Program(network, scale, branch_flow_socp(network, scale))
        tree, branches = network.tree, network.branches
        # R = sign × S − lost × ℓ
        self.sign = np.where(tree.points_down, 1.0, -1.0)
        self.lost = tree.points_down * tree.at_child(branches.z * scale.branch)
        self.cuts = self._cuts()

    def _cuts(self) -> list[Constraint]:
        boxes, flows, network = self.boxes, self.program.flows, self.ledger.network
        bounded = np.isfinite([*boxes.p, *boxes.q, *boxes.v, *boxes.ell]).all(axis=0)
        at = np.flatnonzero(bounded & (network.rebased_z != 0))
        if not len(at):
            return []
        branch, size = network.tree.branch[at], boxes.size[at]
        count = len(network.branches)

        def of_branch(variable: cp.Variable, weights: Array) -> cp.Expression:
            return gather(branch, count, weights) @ variable

        v = gather(at, flows.v.size, 1 / boxes.ratio_squared[at]) @ flows.v
        ell = of_branch(flows.ell, boxes.ratio_squared[network.branches.to_bus[branch]])
        cuts, secants = [], _ROOM
        for part, variable, box in ((np.real, flows.p, boxes.p), (np.imag, flows.q, boxes.q)):
            low, high = box[:, at] / size
            received = of_branch(variable, self.sign[at]) - of_branch(
                flows.ell, part(self.lost[at])
            )
            secants = secants + cp.multiply(low + high, received) - low * high
        for v_end, ell_end in zip(boxes.v[:, at], boxes.ell[:, at] / size**2, strict=True):
            plane = cp.multiply(v_end, ell) + cp.multiply(ell_end, v) - v_end * ell_end
            cuts.append(cp.multiply(1 / np.maximum(ell_end, 1), plane - secants) <= 0)
        return cuts

    def narrow(self, buses: Indices) -> None:
        """Push the flow into each of `buses`, and its voltage, as far as they will go."""
        ledger, boxes, program = self.ledger, self.boxes, self.program
        more = list(self.cuts)
        if ledger.point is not None:
            ceiling = ledger.point.objective - ledger.network.objective.constant
            more.append(program.cost <= ceiling / ledger.scale.objective)
        compiled = Compiled(program.problem(more=more), QUICK)
        flows = program.flows
        p, q, ell, v = map(compiled.columns, (flows.p, flows.q, flows.ell, flows.v))

        def shrink(
            box: Floats, bus: int, columns: list[int], weights: list[float], unit: float
        ) -> None:
            direction = np.zeros(len(compiled.data["c"]))
            direction[columns] = weights
            box[0, bus] = max(box[0, bus], unit * (compiled.least(direction) - _ROOM))
            box[1, bus] = min(box[1, bus], unit * (_ROOM - compiled.least(-direction)))

        for bus in buses.tolist():
            if ledger.out_of_time() or boxes.empty:
                return
            k, sign, lost = ledger.network.tree.branch[bus], self.sign[bus], self.lost[bus]
            shrink(boxes.p, bus, [p[k], ell[k]], [sign, -lost.real], boxes.size[bus])
            shrink(boxes.q, bus, [q[k], ell[k]], [sign, -lost.imag], boxes.size[bus])
            shrink(boxes.v, bus, [v[bus]], [1.0], 1 / boxes.ratio_squared[bus])
