"""Many feeders in one call, here and on a Dask cluster."""

import json
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import distributed
import pytest

import opfx
from opfx import workers
from tests.support.paths import FEEDERS

FLEET = [FEEDERS / f"{name}.yaml" for name in ("inexact", "absent", "infeasible", "two-bus")]


def test_one_bad_file_does_not_stop_the_rest(cli):
    result = cli(
        "solve", *FLEET, "--format", "json", "--junit", "j.xml", "--out", "out", "--require-tight"
    )
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert result.exit_code == 2
    assert [line["status"] for line in lines] == ["optimal", "error", "infeasible", "optimal"]
    assert [line["file"] for line in lines] == list(map(str, FLEET))
    suite = ElementTree.parse("j.xml").find("testsuite")
    assert [case[0].tag for case in suite] == ["failure", "error", "failure", "system-out"]
    assert (suite.get("tests"), suite.get("failures"), suite.get("errors")) == ("4", "2", "1")
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "inexact",
        "infeasible",
        "summary.csv",
        "two-bus",
    ]


@pytest.mark.parametrize(("picked", "code"), [((3, 3), 0), ((3, 0), 5), ((0, 2), 4), ((2, 1), 2)])
def test_the_exit_code_is_the_gravest(cli, picked, code):
    result = cli("solve", *(FLEET[k] for k in picked), "--relaxation-only")
    assert (result.exit_code, result.stdout.startswith("2 feeders: ")) == (code, True)


def test_a_table_of_several_feeders_has_one_header(cli):
    rows = cli(
        "check-conditions", FLEET[0], FLEET[3], "--format", "csv", "--table", "conditions"
    ).stdout.splitlines()
    assert [row.split(",")[0] for row in rows] == [
        "file",
        *[str(FLEET[0])] * 7,
        *[str(FLEET[3])] * 7,
    ]


def test_two_jobs_give_the_same_lines(cli):
    assert (
        cli("solve", *FLEET, "--format", "json", "-j", 2).stdout
        == cli("solve", *FLEET, "--format", "json").stdout
    )


def wait_for(condition):
    for _ in range(6000):
        if result := condition():
            return result
        time.sleep(0.01)
    pytest.fail("the cluster did not get there")


@pytest.fixture
def cluster(tmp_path_factory):
    """A real scheduler and two workers on loopback, in a folder that holds no input."""
    folder, processes = tmp_path_factory.mktemp("cluster"), []
    file = folder / "scheduler.json"

    def start(*arguments):
        common = [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            file,
        ]
        processes.append(
            subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *common],
                cwd=folder,
                stderr=subprocess.DEVNULL,
            )
        )

    try:
        start("scheduler", "--port", "0")
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        for name in "12":
            start("worker", "--no-nanny", "--nthreads", "1", "--name", name)
        with distributed.Client(json.loads(file.read_text())["address"]) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_results_even_when_a_worker_is_killed(cli, write, cluster):
    client, (_, victim, _) = cluster
    remote = ["--scheduler", client.scheduler.address, "--format", "json"]
    assert cli("solve", *FLEET, *remote).stdout == cli("solve", *FLEET, *remote[2:]).stdout

    write("feeder.yaml", (FEEDERS / "baran-wu-33-sunny.yaml").read_text())
    write(
        "year.csv",
        "step,homes,sun\n" + "".join(f"{k},{0.4 + k % 50 / 100},0.1\n" for k in range(1000)),
    )
    arguments = ["series", "feeder.yaml", "year.csv"]
    with subprocess.Popen(
        [sys.executable, "-m", "opfx", *arguments, *remote], stdout=subprocess.PIPE, text=True
    ) as run:
        workers = client.scheduler_info()["workers"]
        [address] = [address for address, worker in workers.items() if str(worker["name"]) == "1"]
        wait_for(lambda: client.processing()[address])
        victim.kill()
        assert run.poll() is None
        assert run.communicate(timeout=120)[0] == cli(*arguments, *remote[2:]).stdout
    assert (run.returncode, len(client.nthreads())) == (0, 1)


@pytest.mark.parametrize(
    ("lost", "words"), [(slice(1, None), "no workers left"), (slice(1), "cluster failed")]
)
def test_a_cluster_that_dies_ends_in_a_message(cluster, monkeypatch, capfd, lost, words):
    client, processes = cluster
    address = client.scheduler.address
    client.close()
    monkeypatch.setattr(workers, "_WORKERS_GRACE_S", 1)
    results = workers.Workers(scheduler=address).map(time.sleep, [0, 60])
    next(results)
    for process in processes[lost]:
        process.kill()
    with pytest.raises(opfx.SolverError, match=words):
        next(results)
    assert "Traceback" not in capfd.readouterr().err
