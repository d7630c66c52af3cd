"""When the relaxation does not settle the question: cheap means first, then the global search."""

import numpy as np

from opfx.certify.construction import construct
from opfx.certify.cuts import bound_by_cuts
from opfx.certify.intervals import Boxes
from opfx.certify.ledger import Ledger
from opfx.certify.relax import PRECISION, relax
from opfx.certify.repair import repair, start_at
from opfx.certify.verdict import Relaxed
from opfx.errors import SolverError
from opfx.network.point import set_points
from opfx.powerflow.solve import run_power_flow
from opfx.relaxations.enforcement import Policy
from opfx.relaxations.scaling import scale_by_solution
from opfx.relaxations.semidefinite import find_cliques
from opfx.relaxations.solvers import DAMPED, Attempt

# A clique of k buses costs about k⁶ operations in each iteration. This is what a second buys.
_CHORDAL_WORK_PER_S = 3e6
_OUTGROWN = 3  # times its scale, which only a sink or a generator with next to no limit can give


def close_gap(ledger: Ledger, relaxed: Relaxed, model: str, *, globally: bool = True) -> None:
    """Ctrl-C ends it early, and leaves the ledger true."""
    network, power = ledger.network, relaxed.solution.power
    if (np.abs(power) > _OUTGROWN * ledger.scale.unit)[~network.units.is_source].any():
        ledger.scale = scale_by_solution(network, power)
    try:
        ledger.offer(relaxed.flow, "power flow")
        if not ledger.settled:
            ledger.offer(construct(relaxed.solution), "construction")
        if not ledger.settled:
            _repair_from(ledger, relaxed)
        if relaxed.tight and ledger.gap <= PRECISION:
            return  # what is left of the gap is the solver's precision
        if not ledger.settled and network.has_cycle_condition and model not in ("chordal", "sdp"):
            _bound_by_chordal(ledger)
        boxes = Boxes(network, ledger.scale) if network.tree.radial else None
        if boxes and not ledger.settled and not ledger.out_of_time():
            ledger.begin("adding cuts")
            bound_by_cuts(ledger, boxes)
        if globally and not ledger.settled and not ledger.out_of_time():
            from opfx.certify.search import search

            ledger.begin("searching globally")
            _repair_from_set_points(ledger)
            if boxes:
                boxes.propagate()
            search(ledger, boxes)
    except KeyboardInterrupt:
        ledger.stopped_by = "interrupt"


def _repair_from(ledger: Ledger, relaxed: Relaxed) -> None:
    """A loose point is a poor place to linearise a tree; on a mesh it is the best there is."""
    ledger.begin("repairing")
    starts = [relaxed.solution]
    if relaxed.flow is not None:
        starts.insert(0 if ledger.network.tree.radial else 1, start_at(relaxed.flow))
    for start in starts:
        repair(ledger, start)
        if ledger.point is not None:
            return


def _repair_from_set_points(ledger: Ledger) -> None:
    """Where a local solver would start, so that the result is no worse than its."""
    if flow := run_power_flow(ledger.network, set_points(ledger.network)):
        repair(ledger, start_at(flow))


def _bound_by_chordal(ledger: Ledger) -> None:
    cliques = None if ledger.out_of_time() else find_cliques(ledger.network)
    if cliques is None:
        return
    work = sum(1e4 + len(clique) ** 6 for clique in cliques)
    if work > _CHORDAL_WORK_PER_S * max(ledger.time_limit_s, 1):
        return
    ledger.begin("solving the chordal relaxation")
    in_time = Attempt(DAMPED.solver, {**DAMPED.options, "time_limit": ledger.seconds_left()})
    try:
        relaxed = relax(ledger, "chordal", [in_time], Policy())
    except SolverError:
        return
    if relaxed is not None and not ledger.settled:
        repair(ledger, relaxed.solution)
