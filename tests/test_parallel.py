"""Work spread over threads, processes and a Dask cluster gives what it gives in one process."""

import json
import os
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import finetti as fi
from finetti import parallel, progress
from finetti.cli import commands
from finetti.parallel import InProcess, executor_for, run_each, run_in_order
from finetti.report import comparison_view
from finetti.studies import comparing

BOOK = """start = 1
objective = { kind = "ruin" }
process = { kind = "cramer-lundberg", claim_rate = 1, loading = 1, claims = { law = "empirical", file = "claims.csv" } }
"""


@pytest.fixture
def file(tmp_path):
    losses = np.random.default_rng(0).exponential(1.0, 50)
    (tmp_path / "claims.csv").write_text("\n".join(["loss", *(f"{loss:.6f}" for loss in losses)]))
    (tmp_path / "p.toml").write_text(BOOK)
    return tmp_path / "p.toml"


def command(*words):
    return CliRunner().invoke(commands.finetti, [str(word) for word in words])


@pytest.mark.parametrize("executor", [None, InProcess(), ThreadPoolExecutor(3)])
def test_every_item_is_run_once_and_only_the_whole_reports_progress(executor):
    def square(x):
        progress.report("Inner", 0.5)
        return x * x

    reports = []
    with progress.watched_by(lambda *report: reports.append(report)):
        assert sorted(run_each(square, range(8), executor, "Squaring")) == [(i, i * i) for i in range(8)]
    assert reports == [("Squaring", i / 8) for i in range(9)]
    assert not list(run_each(square, [], executor))


def test_results_come_in_order_when_the_first_finishes_last():
    overtaken = threading.Event()
    with ThreadPoolExecutor(2) as threads:
        results = run_in_order(
            lambda x: (overtaken.set() if x == 3 else x or overtaken.wait(), x)[1], range(4), threads
        )
        assert list(results) == [0, 1, 2, 3]


def test_an_interruption_cancels_what_is_pending():
    started = []

    def interrupt(task, fraction):
        if fraction:
            raise KeyboardInterrupt

    with ThreadPoolExecutor(2) as threads, progress.watched_by(interrupt), pytest.raises(KeyboardInterrupt):
        list(run_each(started.append, range(1000), threads))
    assert len(started) <= 4


def test_short_nested_or_unpicklable_work_stays_in_this_process(monkeypatch):
    here, lock = {os.getpid()}, threading.Lock()
    assert set(run_in_order(lambda _: os.getpid(), range(50))) == here
    monkeypatch.setattr(parallel, "_WORTH_WORKERS", 0.0)
    assert set(run_in_order(lambda _: lock and os.getpid(), range(5))) == here
    assert next(run_in_order(lambda _: set(run_in_order(lambda _: os.getpid(), range(5))), [0])) == here


@pytest.mark.skipif(os.name != "posix", reason="only there do workers notice that their parent was killed")
def test_a_script_needs_no_guard_and_its_workers_end_when_it_is_killed(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import os\n"
        "from finetti import parallel\n"
        "parallel._WORTH_WORKERS, parallel._free_cores = 0, lambda: 2\n"
        "work = lambda _: (os.getpid(), os.environ.get('OMP_NUM_THREADS'))\n"
        "for _, (worker, threads) in parallel.run_each(work, range(5)):\n"
        "    if worker != os.getpid():\n"
        "        print(worker, threads, flush=True)\n"
        "        input()\n"
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, script], **pipes) as parent:
        worker, threads = map(int, parent.stdout.readline().split())
        assert threads == 1 and psutil.Process(worker).ppid() == parent.pid
        parent.kill()
        assert parent.stdout.read() == b""  # It ends only when every worker has.


def test_simulations_are_the_same_to_the_last_digit_on_threads_and_processes(file):
    pulled = fi.JumpDiffusion(drift=lambda t, x, u: -0.1 * x, volatility=1)
    problems = [
        fi.load(file),
        fi.Problem(process=pulled, objective=fi.Maximize(terminal=lambda x: x * x, horizon=0.1), start=1),
        fi.load(file).replace(objective=fi.Utility(horizon=0.5, utility="exponential", risk_aversion=0.1)),
    ]
    with ThreadPoolExecutor(3) as threads, executor_for(workers=2) as processes:
        for problem in problems:
            runs = [fi.simulate(problem, paths=17_000, executor=each) for each in (InProcess(), threads, processes)]
            assert runs[0] == runs[1] == runs[2]
        workers = set(run_in_order(lambda _: os.getpid(), range(4), processes))
        with pytest.raises(fi.FinettiError, match="a worker process died"):
            list(run_each(os._exit, [1], processes))
    assert not any(map(psutil.pid_exists, workers))


@pytest.mark.parametrize("refused", [1, 9])
def test_a_row_that_cannot_be_simulated_stays_in_the_comparison(monkeypatch, refused):
    simulated, calls = comparing.simulated, []

    def choosy(*arguments):
        calls.append(arguments)
        if len(calls) <= refused:
            raise fi.UnsolvableError("it is too hard")
        return simulated(*arguments)

    monkeypatch.setattr(comparing, "simulated", choosy)
    process = fi.DiffusionSurplus(claim_mean=1, claim_volatility=1, loading=0.2)
    controls = {"cover": fi.ProportionalReinsurance(loading=0.3)}
    found = fi.compare(fi.Problem(process=process, controls=controls, objective=fi.Ruin(), start=1), paths=100)
    first, *_, last = found.to_dict()["strategies"].values()
    assert (first["simulated"], first["agrees"], last["simulated"] is None) == (None, None, refused > 1)
    assert found.remarks[0] == "The adaptive strategy is not simulated: it is too hard"
    view = comparison_view.comparison(found)
    assert view.rows[0][4:6] == ["-", "-"] and not view.warnings and "not simulated" in str(found)


def test_flags_that_cannot_work_are_refused(file, monkeypatch):
    monkeypatch.setattr(parallel, "_SCHEDULER_PATIENCE", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        scheduler = ("--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
        assert "--scheduler: no Dask scheduler answers" in command("simulate", file, *scheduler).stderr
        assert "keep one" in command("simulate", file, "--workers", 2, *scheduler).stderr
        assert "--workers: must be" in command("simulate", file, "--workers", 0).stderr
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "finetti[dask]" in command("simulate", file, *scheduler).stderr


def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_results(file):
    from distributed import Client, LocalCluster

    problem = fi.load(file)
    studies = [
        lambda executor: fi.simulate(problem, paths=6 * 2**14, executor=executor),
        lambda executor: fi.solve(problem, bootstrap=20, executor=executor),
        lambda executor: fi.sweep(problem, vary={"process.loading": "0.5:1:12"}, executor=executor),
    ]
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        Client(cluster) as client,
    ):
        for study in studies:
            client.wait_for_workers(1)
            living = [nanny.process.process for nanny in cluster.workers.values() if nanny.process and nanny.pid]
            victims = living[:1]

            def kill_one(task, fraction, victims=victims):
                if 0 < fraction < 1 and victims and task != "Solving":
                    victims.pop().kill()

            with progress.watched_by(kill_one):
                spread = study(client.get_executor(pure=False))
            assert not victims and spread.to_dict() == study(InProcess()).to_dict()
        words = ("ruin", file, "--bootstrap", 20, "--json")
        spread, serial = command(*words, "--scheduler", cluster.scheduler_address), command(*words, "--workers", 1)
        assert json.loads(spread.stdout) == json.loads(serial.stdout)
