"""pandapower's grids, generators, loads, storage and shunts, with their limits and costs."""

from itertools import pairwise
from typing import Any

import numpy as np

from opfx.arrays import Array, Floats, Mask, given
from opfx.feeder.draft import Draft
from opfx.feeder.model import Curve, index_of, positions
from opfx.formats.pandapower.branches import Topology
from opfx.formats.pandapower.frames import Frame

_TERMS = {
    "cost_per_mwh": ("cp1_eur_per_mw", 1),
    "cost_per_mw2h": ("cp2_eur_per_mw2", 2),
    "cost_per_mvarh": ("cq1_eur_per_mvar", 1),
    "cost_per_mvar2h": ("cq2_eur_per_mvar2", 2),
}


class Devices:
    def __init__(self, draft: Draft, topology: Topology, poly_cost: Frame, pwl_cost: Frame) -> None:
        self.draft, self.topology = draft, topology
        self.poly_cost, self.pwl_cost = poly_cost, pwl_cost

    def _common(self, frame: Frame) -> dict[str, Any]:
        self.topology.find(frame, "bus")
        return {
            "id": frame.ids,
            "bus": frame.text("bus"),
            "in_service": frame.flag("in_service", True),
        }

    def _warn(self, frame: Frame, odd: Mask, message: str) -> None:
        frame.rows({}).caution(self.draft.findings, odd & frame.flag("in_service", True), message)

    def add_grids(self, grid: Frame) -> None:
        buses, at = self.draft.tables["buses"], self.topology.find(grid, "bus")
        least, most = buses["v_min_pu"][at], buses["v_max_pu"][at]
        free = grid.flag("controllable") & np.isfinite(most)
        self._warn(
            grid, grid.flag("controllable") & ~free, "its bus has no max_vm_pu, so it holds vm_pu."
        )
        columns = (
            self._common(grid) | _limits(grid, 1) | self._costs(grid, 1, np.ones(len(grid), bool))
        )
        columns |= {"v_pu": grid.needed("vm_pu"), "va_deg": grid.number("va_degree", 0)}
        columns |= {
            "v_min_pu": np.where(free, least, np.nan),
            "v_max_pu": np.where(free, most, np.nan),
        }
        self.draft.extend("sources", grid.rows(columns))

    def add_gens(self, gen: Frame) -> None:
        """One that is not controllable holds both its power and its bus's voltage in an OPF."""
        buses, at = self.draft.tables["buses"], self.topology.find(gen, "bus")
        vm_pu, slack, limits = gen.needed("vm_pu"), gen.flag("slack"), _limits(gen, 1)
        free, live = gen.flag("controllable", True), gen.flag("in_service", True)
        np.maximum.at(buses["v_min_pu"], at[live], gen.number("min_vm_pu", 0)[live])
        np.minimum.at(buses["v_max_pu"], at[live], gen.number("max_vm_pu", np.inf)[live])
        columns = self._common(gen) | limits | self._costs(gen, 1, np.ones(len(gen), bool))
        columns["v_pu"] = vm_pu
        self.draft.extend("sources", gen.rows(columns, slack))
        holds = live & ~slack & ~free
        buses["v_min_pu"][at[holds]] = buses["v_max_pu"][at[holds]] = vm_pu[holds]
        p_kw = 1e3 * gen.needed("p_mw") * gen.number("scaling", 1)
        columns |= _range("p", "kw", limits, p_kw, free)
        columns["q_min_kvar"] = given(limits["q_min_kvar"], -np.inf)
        columns["q_max_kvar"] = given(limits["q_max_kvar"], np.inf)
        self.draft.extend("generators", gen.rows(columns, ~slack))

    def add_injections(self, frame: Frame, sign: int) -> None:
        """`sign` is 1 for sgen, and -1 for load and storage, which count what they consume."""
        free, scaling = frame.flag("controllable"), frame.number("scaling", 1)
        p_kw, q_kvar = (
            1e3 * frame.needed("p_mw") * scaling,
            1e3 * frame.number("q_mvar", 0) * scaling,
        )
        columns, is_load = self._common(frame), ~free & (frame.name == "load")
        self.draft.extend("loads", frame.rows(columns | {"p_kw": p_kw, "q_kvar": q_kvar}, is_load))
        limits = _limits(frame, sign)
        columns |= _range("p", "kw", limits, 0 + sign * p_kw, free) | self._costs(frame, sign, free)
        columns |= _range("q", "kvar", limits, 0 + sign * q_kvar, free)
        if frame.name != "load":
            reach = [
                np.fmax(np.abs(columns[f"{a}_min_{u}"]), np.abs(columns[f"{a}_max_{u}"]))
                for a, u in (("p", "kw"), ("q", "kvar"))
            ]
            rating = 1e3 * frame.number("sn_mva")
            cuts = (
                free
                & (rating > 0)
                & (rating < np.hypot(given(reach[0], p_kw), given(reach[1], q_kvar)))
            )
            self._warn(frame, cuts, "sn_mva limits its apparent power, which runopp would ignore.")
            columns["s_max_kva"] = np.where(cuts, rating, np.nan)
        self.draft.extend("generators", frame.rows(columns, ~is_load))

    def add_shunts(self, shunt: Frame) -> None:
        bus_kv = self.topology.kv(shunt, "bus")
        factor = 1e3 * shunt.number("step", 1) * (bus_kv / shunt.number("vn_kv", bus_kv)) ** 2
        powers = {
            "p_kw": factor * shunt.number("p_mw", 0),
            "q_kvar": 0 - factor * shunt.needed("q_mvar"),
        }
        self.draft.extend("capacitors", shunt.rows(self._common(shunt) | powers))

    def add_wards(self, ward: Frame) -> None:
        for table, p, q, sign in (
            ("loads", "ps_mw", "qs_mvar", 1),
            ("capacitors", "pz_mw", "qz_mvar", -1),
        ):
            powers = {"p_kw": 1e3 * ward.needed(p), "q_kvar": sign * 1e3 * ward.needed(q)}
            self.draft.extend(table, ward.rows(self._common(ward) | powers))

    def _costs(self, frame: Frame, sign: int, counted: Mask) -> dict[str, Array]:
        """pandapower's costs are of the element's own power, and ours of what it injects."""
        poly, pwl = self.poly_cost, self.pwl_cost
        rows, at = self._costed(poly, frame, counted)
        terms = {name: sign**power * poly.number(key, 0) for name, (key, power) in _TERMS.items()}
        terms["cost_per_h"] = poly.number("cp0_eur", 0) + poly.number("cq0_eur", 0)
        columns: dict[str, Array] = {"cost_curve": np.full(len(frame), None, object)}
        for name, values in terms.items():
            columns[name] = np.full(len(frame), np.nan)
            columns[name][at] = np.where((values != 0) | (name == "cost_per_mwh"), values, np.nan)[
                rows
            ]
        for row, unit in zip(*self._costed(pwl, frame, counted), strict=True):
            if pwl.text("power_type")[row] == "q":
                raise pwl.refusal(row, "piecewise reactive costs are not supported. Use poly_cost.")
            columns["cost_curve"][unit] = _curve(pwl, row, sign)
        return columns

    def _costed(self, costs: Frame, frame: Frame, counted: Mask) -> tuple[Array, Array]:
        """The rows of `costs` that apply, and the rows of `frame` that they apply to."""
        at, mine = (
            positions(costs.text("element"), index_of(frame.index)),
            costs.text("et") == frame.name,
        )
        applies = mine & np.append(counted, False)[at]
        self._warn(
            costs, mine & ~applies, f"the cost is left out: its {frame.name} is not controllable."
        )
        if len(set(at[applies].tolist())) < applies.sum():
            raise costs.refusal(int(applies.argmax()), f"a {frame.name} has two costs. Keep one.")
        return np.flatnonzero(applies), at[applies]


def _limits(frame: Frame, sign: int) -> dict[str, Floats]:
    limits = {}
    for axis, theirs, ours in (("p", "mw", "kw"), ("q", "mvar", "kvar")):
        ends = [0 + sign * 1e3 * frame.number(f"{end}_{axis}_{theirs}") for end in ("min", "max")]
        limits[f"{axis}_min_{ours}"], limits[f"{axis}_max_{ours}"] = ends[::sign]
    return limits


def _range(
    axis: str, unit: str, limits: dict[str, Floats], set_point: Floats, free: Mask
) -> dict[str, Floats]:
    """A unit with neither limit stays at its set-point; one missing limit is no limit."""
    least, most = f"{axis}_min_{unit}", f"{axis}_max_{unit}"
    free = free & ~(np.isnan(limits[least]) & np.isnan(limits[most]))
    return {
        f"{axis}_{unit}": set_point,
        least: np.where(free, given(limits[least], -np.inf), np.nan),
        most: np.where(free, given(limits[most], np.inf), np.nan),
    }


def _curve(pwl: Frame, row: int, sign: int) -> Curve:
    try:
        pieces = np.array(pwl.cells("points")[row], float).reshape(-1, 3)
    except (TypeError, ValueError, OverflowError):
        pieces = np.zeros((0, 3))
    joined = all(before[1] == after[0] for before, after in pairwise(pieces))
    if not len(pieces) or not joined or not (np.abs(pieces) < 1e12).all():
        raise pwl.refusal(row, "points must be pieces [from, to, slope] that join end to end.")
    start, end, slope = pieces.T
    totals = np.cumsum([start[0] * slope[0], *((end - start) * slope)])
    return tuple(
        sorted(zip((sign * 1e3 * np.append(start, end[-1])).tolist(), totals.tolist(), strict=True))
    )
