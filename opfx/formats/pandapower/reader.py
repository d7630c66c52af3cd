"""From a pandapower network to a draft. What is not supported is refused by name."""

from functools import cache
from typing import Any

import numpy as np

from opfx.errors import InputError
from opfx.feeder.draft import Draft
from opfx.formats.pandapower import branches
from opfx.formats.pandapower.costs import Costs
from opfx.formats.pandapower.devices import Devices
from opfx.formats.pandapower.frames import Frame, elements, load_net, plain
from opfx.formats.pandapower.transformers import transformers, windings
from opfx.words import quoted

_ELEMENTS = {"bus", "line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "sgen", "load"}
_ELEMENTS |= {"motor", "storage", "shunt", "ward", "xward"}
# Columns that change the answer unless they have this value.
_UNSUPPORTED: dict[str, dict[str, float]] = {
    "trafo3w": {"tap_dependency_table": 0, "tap_dependent_impedance": 0},
    "trafo": {"tap_dependency_table": 0, "tap_dependent_impedance": 0}
    | {"leakage_resistance_ratio_hv": 0.5, "leakage_reactance_ratio_hv": 0.5},
    "shunt": {"step_dependency_table": 0},
    "gen": {"reactive_capability_curve": 0},
    "sgen": {"reactive_capability_curve": 0},
}
_OPTIONS_OFF = (
    "enforce_q_lims",
    "enforce_p_lims",
    "distributed_slack",
    "consider_line_temperature",
    "tdpf",
    "neglect_open_switch_branches",
)


def read_pandapower(draft: Draft, text: str, file: str) -> None:
    read_net(draft, load_net(text, file), file)


def read_net(draft: Draft, net: dict[str, Any], file: str) -> None:
    """Fill the draft from a network in the shape that `to_json` saves."""

    @cache
    def frame(name: str) -> Frame:
        return Frame(net, name, file)

    if (
        "p_kw" in frame("load")
        or "p_kw" in frame("sgen")
        or str(net.get("version")).startswith(("0.", "1."))
    ):
        raise InputError(
            f"{file}: is from pandapower 1.x, which used kW and other signs. Open it with a "
            "current pandapower and save it again."
        )
    options = net.get("user_pf_options")
    options = options if isinstance(options, dict) else {}
    _refuse_unsupported(draft, net, options)
    for name, columns in _UNSUPPORTED.items():
        for column, harmless in columns.items():
            odd = (frame(name).number(column, harmless) != harmless) & frame(name).flag(
                "in_service", True
            )
            message = f"{column} is not supported. Set it to {harmless:g} to go without."
            frame(name).rows({}).reject(draft.findings, odd, message)
    draft.findings.raise_errors()
    if isinstance(net.get("name"), str):
        draft.settings["name"] = net["name"]
    draft.settings["negative_resistance"] = True

    with np.errstate(all="ignore"):  # what comes out infinite is refused as out of range
        _add_buses(draft, frame("bus"))
        topology = branches.Topology(draft, frame("bus"), frame("switch"))
        devices = Devices(
            draft, topology, Costs(frame("poly_cost"), frame("pwl_cost"), draft.findings)
        )
        devices.add_grids(frame("ext_grid"))
        devices.add_gens(frame("gen"))
        for name, sign in (("sgen", 1), ("storage", -1), ("load", -1)):
            devices.add_injections(frame(name), sign)
        devices.add_motors(frame("motor"))
        devices.add_shunts(frame("shunt"))
        devices.add_wards(frame("ward"))
        draft.extend(
            "lines", branches.lines(topology, frame("line"), _positive(net, "f_hz", None, file))
        )
        draft.extend("lines", topology.couplers(_positive(options, "switch_rx_ratio", 2, file)))
        t_model = options.get("trafo_model") != "pi"
        loss_side = str(options.get("trafo3w_losses", "hv"))
        for trafo in (frame("trafo"), *windings(topology, frame("trafo3w"), loss_side)):
            draft.extend("transformers", transformers(topology, trafo, t_model))
        draft.extend("transformers", branches.impedances(topology, frame("impedance")))
        devices.add_xwards(frame("xward"))


def _positive(entries: dict[str, Any], name: str, default: float | None, file: str) -> float:
    value = plain(entries.get(name, default))
    try:
        if 0 < float(value) < 1e6:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{file}: {name} is {quoted(value)}. Give a number above 0.")


def _refuse_unsupported(draft: Draft, net: dict[str, Any], options: dict[str, Any]) -> None:
    """Any other table whose rows are in service at a bus is an element, whatever its name."""
    for name in (name for name in elements(net) if name not in _ELEMENTS):
        frame = Frame(net, name, draft.file)
        live = frame.flag("in_service", True) & ("in_service" in frame)
        if name == "controller":
            message = "controllers are not run, as in a plain runpp."
            frame.rows({}).caution(draft.findings, live, message)
        elif any("bus" in column for column in frame.columns):
            message = f"{name} is not supported. Replace it, or take it out of service."
            frame.rows({}).reject(draft.findings, live, message)
    changed = [name for name in _OPTIONS_OFF if plain(options.get(name))]
    for name in changed + ["calculate_voltage_angles"] * (
        options.get("calculate_voltage_angles") is False
    ):
        draft.findings.warn(f"{draft.file}: net.user_pf_options", f"{name} is not followed.")


def _add_buses(draft: Draft, bus: Frame) -> None:
    least, most = bus.number("min_vm_pu", 0), bus.number("max_vm_pu", np.inf)
    most = np.where(most == 2, np.inf, most)  # what pandapower fills in for "no limit"
    columns = {"id": bus.index, "base_kv": bus.needed("vn_kv"), "v_min_pu": least, "v_max_pu": most}
    draft.extend("buses", bus.rows(columns | {"in_service": bus.flag("in_service", True)}))
