"""pandapower's lines, transformers and switches, as `runpp` models them."""

from typing import Any

import numpy as np

from opfx.arrays import Floats, Mask, Texts
from opfx.feeder.draft import Draft, Rows
from opfx.feeder.model import index_of, positions
from opfx.formats.pandapower.frames import Frame


class Topology:
    """The buses, and which ends of which branches are open."""

    def __init__(self, draft: Draft, bus: Frame, switch: Frame) -> None:
        self.draft, self.bus, self.switch = draft, bus, switch
        self._index, self._kv = index_of(bus.index), bus.needed("vn_kv")
        self._live = bus.flag("in_service", True)
        ends = zip(switch.text("et"), switch.text("element"), switch.text("bus"), strict=True)
        self._open = {
            end for end, shut in zip(ends, switch.flag("closed", True), strict=True) if not shut
        }

    def find(self, frame: Frame, column: str, among: Mask | bool = True) -> Any:
        at = positions(names := frame.text(column), self._index)
        if (unknown := (at < 0) & among).any():
            row = int(unknown.argmax())
            raise frame.refusal(
                row, f"{column} is {names[row] or 'empty'}, which is no bus. Correct it."
            )
        return at

    def kv(self, frame: Frame, column: str) -> Floats:
        return np.asarray(self._kv[self.find(frame, column)])

    def ends(
        self, frame: Frame, kind: str, columns: tuple[str, str], draws: Mask
    ) -> dict[str, Any]:
        """A branch open at one end still `draws` charging current, so that end gets its own bus."""
        names = [frame.text(column) for column in columns]
        dead = [~self._live[self.find(frame, column)] for column in columns]
        opened = [
            np.array(
                [(kind, *end) in self._open for end in zip(frame.index, at, strict=True)], bool
            )
            | (off if kind == "l" else False)
            for at, off in zip(names, dead, strict=True)
        ]
        stub = (opened[0] != opened[1]) & draws
        live = frame.flag("in_service", True) & (stub | ~(opened[0] | opened[1]))
        ends: list[Texts] = []
        for column, at, is_open in zip(columns, names, opened, strict=True):
            own_bus = {"id": frame.ids + "-open", "base_kv": self.kv(frame, column)}
            own_bus |= {"v_min_pu": np.zeros(len(frame)), "v_max_pu": np.full(len(frame), np.inf)}
            self.draft.extend("buses", frame.rows(own_bus, is_open & live))
            ends.append(np.where(is_open & live, own_bus["id"], at))
        return {"id": frame.ids, "from": ends[0], "to": ends[1], "in_service": live}

    def couplers(self, r_over_x: float) -> Rows:
        """Closed switches between buses. One that would only close a loop of shorts is left out."""
        switch = self.switch
        closed = (switch.text("et") == "b") & switch.flag("closed", True)
        ends = [self.find(switch, column, closed) for column in ("bus", "element")]
        z_ohm, group = switch.number("z_ohm", 0), list(range(len(self.bus)))

        def leader(bus: int) -> int:
            while group[bus] != bus:
                group[bus] = group[group[bus]]
                bus = group[bus]
            return bus

        for row in np.flatnonzero(closed & (z_ohm == 0) & self._live[ends].all(axis=0)):
            one, other = leader(ends[0][row]), leader(ends[1][row])
            closed[row], group[one] = one != other, other
        x_ohm = z_ohm / np.hypot(1, r_over_x)
        columns = {"id": switch.ids, "from": switch.text("bus"), "to": switch.text("element")}
        return switch.rows(columns | {"r_ohm": r_over_x * x_ohm, "x_ohm": x_ohm}, closed)


def _loading_limit(frame: Frame) -> Floats:
    """The share of one circuit's rating that all together may carry; NaN for no limit."""
    share = frame.number("max_loading_percent") / 100
    return np.where(share == 0, np.nan, share) * frame.number("df", 1) * frame.number("parallel", 1)


def lines(topology: Topology, line: Frame, f_hz: float) -> Rows:
    km, parallel = line.needed("length_km"), line.number("parallel", 1)
    b_us = 2 * np.pi * f_hz * line.number("c_nf_per_km", 0) * 1e-3 * km * parallel
    g_us = line.number("g_us_per_km", 0) * km * parallel
    columns = topology.ends(line, "l", ("from_bus", "to_bus"), (b_us != 0) | (g_us != 0))
    columns |= {
        "r_ohm": line.needed("r_ohm_per_km") * km / parallel,
        "x_ohm": line.needed("x_ohm_per_km") * km / parallel,
        "b_us": b_us,
        "g_us": g_us,
        "length_km": km,
        "max_a": 1e3 * line.number("max_i_ka") * _loading_limit(line),
    }
    return line.rows(columns)


def transformers(topology: Topology, trafo: Frame, t_model: bool) -> Rows:
    hv_kv, lv_kv = topology.kv(trafo, "hv_bus"), topology.kv(trafo, "lv_bus")
    rated_hv_kv, rated_lv_kv, shift_deg = _tapped(trafo)
    sn_mva, parallel = trafo.needed("sn_mva"), trafo.number("parallel", 1)
    vk, vkr = trafo.needed("vk_percent") / 100, trafo.needed("vkr_percent") / 100
    if (impossible := np.abs(vkr) > np.abs(vk)).any():
        raise trafo.refusal(int(impossible.argmax()), "vkr_percent is above vk_percent. Lower it.")
    # In per unit of the rating, at the voltage of the low side's bus.
    rebase = (rated_lv_kv / lv_kv) ** 2
    z = (vkr + 1j * np.sign(vk) * np.sqrt(vk**2 - vkr**2)) * rebase
    iron, magnetising = (
        trafo.number("pfe_kw", 0) / 1e3 / sn_mva,
        trafo.number("i0_percent", 0) / 100,
    )
    y = (iron - 1j * np.sqrt(np.maximum(magnetising**2 - iron**2, 0))) / rebase
    if t_model:  # the star of z/2, y, z/2 as the equal π section
        z, y = z * (1 + z * y / 4), y / (1 + z * y / 4)
    rated_kva = 1e3 * sn_mva * parallel
    columns = topology.ends(trafo, "t", ("hv_bus", "lv_bus"), y != 0)
    columns |= {
        "rated_kva": rated_kva,
        "r_percent": 100 * z.real,
        "x_percent": 100 * z.imag,
        "ratio": (rated_hv_kv / rated_lv_kv) / (hv_kv / lv_kv),
        "shift_deg": shift_deg,
        "no_load_kw": y.real * rated_kva,
        "no_load_kvar": 0 - y.imag * rated_kva,
        "max_a": 1e3 * sn_mva * _loading_limit(trafo) / (np.sqrt(3) * lv_kv),
    }
    return trafo.rows(columns)


def _tapped(trafo: Frame) -> tuple[Floats, Floats, Floats]:
    """The rated voltages and the shift, with the taps at their positions."""
    rated = {side: trafo.needed(f"vn_{side}_kv") for side in ("hv", "lv")}
    shift_deg = trafo.number("shift_degree", 0)
    for tap in ("tap", "tap2"):
        steps = np.nan_to_num(trafo.number(f"{tap}_pos") - trafo.number(f"{tap}_neutral"))
        share = steps * trafo.number(f"{tap}_step_percent", 0) / 100
        step_deg = trafo.number(f"{tap}_step_degree", 0)
        if f"{tap}_changer_type" in trafo:
            kind = trafo.text(f"{tap}_changer_type")
            ideal, changes_ratio = kind == "Ideal", (kind == "Ratio") | (kind == "Symmetrical")
        else:  # before pandapower 3
            ideal = trafo.flag(f"{tap}_phase_shifter")
            changes_ratio = ~ideal
        factor = 1 + changes_ratio * share * np.exp(1j * np.radians(step_deg))
        pure_shift = np.where(step_deg != 0, steps * step_deg, np.degrees(2 * np.arcsin(share / 2)))
        turn_deg = np.where(ideal, pure_shift, np.degrees(np.angle(factor)))
        for side, sign in (("hv", 1), ("lv", -1)):
            here = trafo.text(f"{tap}_side") == side
            rated[side] = np.where(here, rated[side] * np.abs(factor), rated[side])
            shift_deg = shift_deg + np.where(here, sign * turn_deg, 0)
    return rated["hv"], rated["lv"], shift_deg
