"""Real grids from the pandapower and SimBench packages, as they save them."""

import tempfile
from functools import partial
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn
import simbench

import opfx

_SIMBENCH = [
    f"1-{area}--0-{switches}"
    for area in (
        *("LV-rural1", "LV-rural2", "LV-rural3", "LV-semiurb4", "LV-semiurb5", "LV-urban6"),
        *("MV-rural", "MV-semiurb", "MV-urban", "MV-comm"),
    )
    for switches in ("sw", "no_sw")
]
BUILDERS = {
    **{code: partial(simbench.get_simbench_net, code) for code in _SIMBENCH},
    "1-MVLV-rural-all-0-sw": partial(simbench.get_simbench_net, "1-MVLV-rural-all-0-sw"),
    "case33bw": pn.case33bw,
    "cigre_lv": pn.create_cigre_network_lv,
    "cigre_mv": pn.create_cigre_network_mv,
    "cigre_mv_pv_wind": partial(pn.create_cigre_network_mv, with_der="pv_wind"),
    "dickert": pn.create_dickert_lv_network,
    "example_simple": pn.example_simple,
    "kerber_dorf": pn.create_kerber_dorfnetz,
    "kerber_land": pn.create_kerber_landnetz_freileitung_1,
    "kerber_vorstadt": pn.create_kerber_vorstadtnetz_kabel_1,
    "lv_schutterwald": pn.lv_schutterwald,
    "oberrhein": pn.mv_oberrhein,
    "oberrhein_generation": partial(pn.mv_oberrhein, scenario="generation"),
    "open_ring": pn.simple_mv_open_ring_net,
    **{
        f"synthetic_{kind}": partial(pn.create_synthetic_voltage_control_lv_network, kind)
        for kind in ("rural_1", "suburb_1", "village_1")
    },
}


def as_feeder(net):
    """Through a saved file. A grid without voltage limits gets 0.9 to 1.1 pu."""
    net.pop("profiles", None)
    limits = {} if "max_vm_pu" in net.bus else {"v_min_pu": 0.9, "v_max_pu": 1.1}
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(net, path := str(Path(folder, "net.json")))
        return opfx.read(path, **limits)
