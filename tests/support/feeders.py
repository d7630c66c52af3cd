"""Feeders as plain dictionaries: a few fixed ones, and seeded random ones."""

import json
import tempfile
from pathlib import Path

import numpy as np

import opfx


def load(spec, **options):
    """JSON is YAML, so this goes through the same reader as a user's file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "feeder.yaml")
        path.write_text(spec if isinstance(spec, str) else json.dumps(spec), "utf-8")
        return opfx.read(path, **options)


def line(start, end, r_ohm, x_ohm, **more):
    return {"from": start, "to": end, "r_ohm": r_ohm, "x_ohm": x_ohm, **more}


def two_bus(r_ohm=2, x_ohm=4, **more):
    """At 10 kV, 100 ohms are 1 pu on 1 MVA."""
    spec = {"base_kv": 10, "sources": [{"id": "grid", "bus": 1}]}
    return spec | {"lines": [line(1, 2, r_ohm, x_ohm)]} | more


def four_bus(**more):
    lines = [line(1, 2, 1, 2), line(2, 3, 1, 1), line(3, 4, 2, 1)]
    loads = [{"bus": bus, "p_kw": 700, "q_kvar": 300} for bus in (2, 3, 4)]
    return two_bus(lines=lines, loads=loads) | more


def pv_at_voltage_cap(**pv):
    generators = [{"id": "pv", "bus": 2, **(pv or {"p_max_kw": 1000})}]
    return two_bus(10, 15, objective="import", v_max_pu=1.05, generators=generators)


def random_tree(seed, buses=8, *, drop=0.04, pv_share=0.0, inverters=None, depth=3):
    """Loads of 1 MW in all drop about `drop` pu, and the PV is `pv_share` times the load."""
    rng = np.random.default_rng(seed)
    parent = [0] + [int(rng.integers(max(0, bus - depth), bus)) for bus in range(1, buses)]
    p_kw = rng.uniform(0.2, 1, buses)
    p_kw[0] = 0
    p_kw *= 1000 / p_kw.sum()
    below, fall = p_kw / 1000, np.zeros(buses)
    r, x = rng.uniform(0.2, 1, (2, buses))
    for bus in range(buses - 1, 0, -1):
        below[parent[bus]] += below[bus]
    for bus in range(1, buses):
        fall[bus] = fall[parent[bus]] + (r[bus] + 0.4 * x[bus]) * below[bus]
    ohms = 100 * drop / fall.max()
    count = (inverters or max(1, buses // 4)) if pv_share else 0
    sizes = rng.uniform(0.5, 1.5, count) * 1000 * pv_share / max(count, 1)
    sites = rng.choice(np.arange(1, buses), count, replace=False).tolist()
    return {
        "base_kv": 10,
        "sources": [{"id": "grid", "bus": 0}],
        "lines": [
            line(parent[k], k, r[k] * ohms, x[k] * ohms, id=f"L{k}") for k in range(1, buses)
        ],
        "loads": [
            {"bus": k, "p_kw": p_kw[k], "q_kvar": p_kw[k] * rng.uniform(0.1, 0.6)}
            for k in range(1, buses)
        ],
        "generators": [
            {"id": f"pv{bus}", "bus": bus, "p_max_kw": kw, "s_max_kva": 1.1 * kw}
            for bus, kw in zip(sites, sizes.tolist(), strict=True)
        ],
    }


def sunny_tree(seed, buses=8, inverters=None):
    """PV against an upper voltage limit, under one of the objectives that make it inexact."""
    rng = np.random.default_rng([seed, 1])
    spec = random_tree(seed, buses, pv_share=rng.uniform(2, 6), inverters=inverters)
    spec |= {"v_min_pu": 0.93, "v_max_pu": rng.uniform(1.02, 1.05)}
    spec["objective"] = ("import", "curtailment", "cost")[seed % 3]
    spec["sources"][0]["cost_per_mwh"] = rng.choice([40.0, 40.0, -5.0])
    for pv in spec["generators"]:
        pv["cost_per_mwh"] = rng.uniform(-20, 20)
        if rng.random() < 0.5:
            pv["pf_min"] = rng.choice([0.9, 0.98, 1.0])
    if rng.random() < 0.3:
        spec["lines"][0]["max_a" if seed % 2 else "max_kva"] = 90 if seed % 2 else 1500
    if rng.random() < 0.2:
        pv = spec["generators"][0]
        pv["p_kw"] = pv.pop("p_max_kw")
    return spec


def with_loops(spec, seed, loops=2):
    rng = np.random.default_rng([seed, 2])
    size = np.mean([row["r_ohm"] for row in spec["lines"]])
    ties = []
    for k in range(loops):
        ends = rng.choice(len(spec["lines"]) + 1, 2, replace=False).tolist()
        ties.append(line(*ends, *(size * rng.uniform(0.3, 3, 2)).tolist(), id=f"T{k}"))
    return spec | {"lines": spec["lines"] + ties}


def as_dc(spec):
    def without(rows, *keys):
        return [{key: value for key, value in row.items() if key not in keys} for row in rows]

    return spec | {
        "system": "dc",
        "lines": without(spec["lines"], "x_ohm"),
        "loads": without(spec["loads"], "q_kvar"),
        "generators": without(spec["generators"], "s_max_kva", "pf_min"),
    }


def with_transformers(spec, seed):
    """Some lines become off-nominal transformers, some gain charging, and half point backwards."""
    rng = np.random.default_rng([seed, 3])
    lines, transformers = [], []
    for row in spec["lines"]:
        if rng.random() < 0.5:
            row = row | {"from": row["to"], "to": row["from"]}
        if rng.random() < 0.3 and lines:
            ends = {key: row[key] for key in ("id", "from", "to")}
            impedance = {"rated_kva": 1000, "r_percent": row["r_ohm"], "x_percent": row["x_ohm"]}
            taps = {"ratio": rng.uniform(0.985, 1.015), "no_load_kw": 1.0, "no_load_kvar": 2.0}
            transformers.append(ends | impedance | taps)
        else:
            lines.append(row | {"b_us": rng.uniform(0, 200)})
    return spec | {"lines": lines, "transformers": transformers}


def harsh_tree(seed, buses=8, ratings=True):
    """Ratios, parallel branches, ratings, and shunts of up to fifty times the usual size."""
    rng = np.random.default_rng([seed, 4])
    spec = random_tree(seed, buses, drop=rng.uniform(0.01, 0.06), pv_share=rng.uniform(0.2, 3))
    spec = with_transformers(spec, seed) | {"objective": ("losses", "import")[seed % 2]}
    size = rng.choice([1, 10, 50])
    for row in spec["lines"]:
        row["b_us"] *= size / 4
    for row in spec["transformers"]:
        row |= {"no_load_kw": size * rng.random(), "no_load_kvar": 2.0 * size}
    spec["capacitors"] = [{"bus": int(rng.integers(1, buses)), "q_kvar": rng.uniform(-300, 600)}]
    for table in ("lines", "transformers"):
        for row in list(spec[table]):
            if rng.random() < 0.25:
                other = {
                    k: v * rng.uniform(0.5, 2) if k[:2] in ("r_", "x_", "b_") else v
                    for k, v in row.items()
                }
                if rng.random() < 0.5:
                    other |= {"from": row["to"], "to": row["from"]}
                    other |= {"ratio": 1 / row["ratio"]} if "ratio" in row else {}
                spec[table].append(other | {"id": row["id"] + "b"})
        for row in spec[table]:
            if rng.random() < 0.3 and ratings:
                name, usual = [("max_a", 100), ("max_kva", 1700)][rng.integers(2)]
                row[name] = usual * rng.uniform(0.3, 3)
    for pv in spec["generators"]:
        pv |= [{}, {"pf_min": 0.9}, {"q_min_kvar": -50, "q_max_kvar": 80}][rng.integers(3)]
    return spec
