"""opfx beside its peers, on the same feeders in one run. Prints the table of docs/benchmarks.md."""

import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower as pp

import opfx
from benchmarks import feeders, peers
from opfx.network.build import build_network

HOURS = 8760
RUNOPP_STEPS = 24
_PANDAPOWER_SCRIPT = """
import sys, pandapower as pp
net = pp.from_json(sys.argv[1])
pp.runopp(net, numba=False)
print(net.res_line.pl_mw.sum())
"""


def race(rounds, *contestants):
    """Each one's median seconds and last result. They take turns, so drift hits all alike."""
    seconds, results = [[] for _ in contestants], [None] * len(contestants)
    for _ in range(rounds):
        for k, work in enumerate(contestants):
            start = time.perf_counter()
            results[k] = work()
            seconds[k].append(time.perf_counter() - start)
    return list(zip(map(statistics.median, seconds), results, strict=True))


def opfx_losses_kw(feeder):
    report = opfx.solve(feeder)
    if (report.status, report.relaxation.verdict) != ("optimal", "tight"):
        raise RuntimeError(f"{feeder.name} is {report.status}, {report.relaxation.verdict}")
    return report.losses_kw


def run(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def row(work, peer, ours, theirs, target):
    (our_s, our_kw), (their_s, their_kw) = ours, theirs
    ratio = their_s / our_s
    cells = [work, peer, f"{1e3 * our_s:,.1f}", f"{1e3 * their_s:,.1f}", f"{ratio:.2f}×"]
    cells += [f"{target}×, {'met' if ratio >= target else '**missed**'}" if target else "none"]
    print("|", " | ".join([*cells, f"{our_kw / their_kw:.6f}"]), "|", flush=True)


def single_solves(name, path, rounds, runopp_target, ipopt_target):
    feeder = opfx.read(path)
    network = build_network(feeder)
    ours, ipopt = race(
        rounds, lambda: opfx_losses_kw(feeder), lambda: peers.ipopt_losses_kw(network)
    )
    if runopp_target:
        net = peers.pandapower_net(network)
        row(name, "`runopp`", ours, *race(3, lambda: peers.runopp_losses_kw(net)), runopp_target)
    row(name, "Ipopt", ours, ipopt, ipopt_target)
    return ours[0]


def series(spec, folder):
    """Ours is the whole command over a year, start-up included; theirs is a bare loop."""
    loads = [load | {"profile": "homes"} for load in spec["loads"]]
    path = feeders.save(spec | {"loads": loads}, folder / "series")
    homes = 0.7 + 0.3 * np.sin(np.arange(HOURS) * 0.26)
    (folder / "year.csv").write_text(
        "hour,homes\n" + "".join(f"{h},{x}\n" for h, x in enumerate(homes))
    )
    net = peers.pandapower_net(build_network(opfx.read(path)))

    def ours(jobs):
        text = run(
            "-m", "opfx", "series", path, folder / "year.csv", "--format", "json", "-j", jobs
        )
        return sum(step["losses_kw"] for step in json.loads(text)["steps"][:RUNOPP_STEPS])

    def theirs():
        total_kw = 0.0
        for net.load["scaling"] in homes[:RUNOPP_STEPS]:
            total_kw += peers.runopp_losses_kw(net)
        return total_kw

    one, two, loop = race(3, lambda: ours(1), lambda: ours(2), theirs)
    one, two = ((seconds / HOURS, kw) for seconds, kw in (one, two))
    row("`series`, 33 buses, per step", "`runopp` loop", one, (loop[0] / RUNOPP_STEPS, loop[1]), 50)
    row("the same with `--jobs 2`", "one job", two, one, 1.7)


def whole_process(spec, folder):
    path = feeders.save(spec, folder / "33")
    pp.to_json(peers.pandapower_net(build_network(opfx.read(path))), str(folder / "net.json"))
    ours, theirs = race(
        7,
        lambda: json.loads(run("-m", "opfx", "solve", path, "--format", "json"))["losses_kw"],
        lambda: 1e3 * float(run("-c", _PANDAPOWER_SCRIPT, folder / "net.json")),
    )
    row("33 buses, whole process", "pandapower script", ours, theirs, 4)


def hundred_thousand(path, ten_thousand_s):
    run("-m", "opfx", "solve", path)
    peak_gb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    [(read_s, feeder)] = race(3, lambda: opfx.read(path))
    [(solve_s, _)] = race(3, lambda: opfx_losses_kw(feeder))
    print(
        f"\n100,000 buses: read from CSV in {read_s:.2f} s and solved in {solve_s:.1f} s, which is "
        f"{solve_s / ten_thousand_s:.1f}× the time of 10,000 (target: at most 20×). "
        f"The whole process peaks at {peak_gb:.2f} GB (target: under 2)."
    )


def main():
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | Peer | opfx (ms) | Peer (ms) | Speed-up | Target | Objective, ours / peer's |")
    print("| --- | --- | --: | --: | --: | --- | --: |")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def saved(spec, label):
            return feeders.save(feeders.with_inverters(spec), folder / label)

        single_solves("69 buses", saved(feeders.published("case69"), "69"), 21, 6, None)
        single_solves("1,197 buses", saved(feeders.published("case1197"), "1197"), 11, 25, 2)
        seconds = single_solves("10,000 buses", saved(feeders.synthetic(10_000), "10k"), 5, None, 2)
        small = feeders.with_inverters(feeders.published("case33bw"))
        series(small, folder)
        whole_process(small, folder)
        hundred_thousand(saved(feeders.synthetic(100_000), "100k"), seconds)


if __name__ == "__main__":
    main()
