"""Studies on the one-node Slurm that `make test-cluster` starts."""

import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import qfgp
from qfgp import InputError, QFGPWarning, SimulatorError, StorageError, Study
from qfgp._execution import jobs
from qfgp._execution.cluster import Slurm, open_cluster
from qfgp._storage.records import read_study

pytestmark = pytest.mark.slurm

SCRIPTS = Path(__file__).parents[2] / "docs" / "slurm"

# A call logs its start, and may end only once the test has let that many calls through.
MODEL = """
import os, pathlib, time
import numpy as np

HERE = pathlib.Path(__file__).parent

def simulate(x, n, seed):
    with open(HERE / "calls", "a") as log:
        print(seed, os.environ["SLURM_JOB_ID"], os.environ["CUDA_VISIBLE_DEVICES"], file=log)
    place = len((HERE / "calls").read_text().splitlines())
    while place > int((HERE / "allowed").read_text() or 0):
        time.sleep(0.05)
    return np.random.default_rng(seed).normal(x.sum(), 1, n)
"""

STUDY = """
storage = "run.db"
n_initial = 8
n_iterations = 14
replications = 50

[grid]
a = [0, 1, 2, 3, 4, 5, 6, 7]
b = [0, 1, 2, 3, 4, 5, 6, 7]

[objective]
quantile = 0.4

[simulator]
function = "model:simulate"

[cluster]
jobs = 2
gpus = 1
interface = "lo"
"""


def slurm(*command):
    return subprocess.check_output(list(map(str, command)), text=True).strip()


def queued(*filters):
    return slurm("squeue", "--noheader", "--format=%i", *filters).split()


def until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        logs = Path().rglob("*.log")
        assert time.monotonic() < deadline, "\n".join(log.read_text() for log in logs)
        time.sleep(0.2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    if "qfgp-slurm." not in os.environ.get("SLURM_CONF", ""):
        pytest.fail("These tests cancel jobs, so they run only through `make test-cluster`.")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DEVICE", "cpu")
    monkeypatch.setattr(jobs, "_LOOK", 0.5)
    yield
    monkeypatch.undo()
    slurm("scontrol", "update", "PartitionName=main", "State=UP")
    if left := queued():
        slurm("scancel", *left)


def calls():
    path = Path("calls")
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def complete():
    return {t.seed for t in read_study("run.db").trials if t.state == "complete"}


def hold_after(count):
    """Let that many calls through, and wait until both workers are inside a later one."""
    Path("allowed").write_text(str(count))
    until(lambda: len(calls()) >= count + 2)


def test_a_study_survives_a_cancelled_worker_and_a_requeued_driver():
    Path("model.py").write_text(MODEL)
    Path("study.toml").write_text(STUDY)
    Path("allowed").write_text("0")
    driver = slurm("sbatch", "--parsable", SCRIPTS / "driver.sbatch", "study.toml")

    hold_after(3)
    assert {gpu for _, _, gpu in calls()[-2:]} <= {"0", "1", "2"}
    with pytest.raises(StorageError, match="another driver"):
        Study.open("run.db").ask()
    cancelled = calls()[-1][1]
    slurm("scancel", cancelled)
    until(lambda: cancelled not in queued())
    hold_after(7)  # two workers again: the cancelled job was replaced

    before = []
    for interrupt in (["scontrol", "requeue"], ["scancel", "--batch", "--signal=USR1"]):
        before.append((complete(), len(calls())))
        slurm(*interrupt, driver)
        until(lambda: not read_study("run.db").running)
        until(lambda: len(calls()) >= before[-1][1] + 2)
        hold_after(len(calls()) + 1)

    Path("allowed").write_text("1000")
    until(lambda: not queued())
    assert "JobState=COMPLETED" in slurm("scontrol", "show", "job", driver)
    assert "Start 3 of" in Path(f"qfgp-driver-{driver}.log").read_text()
    study = Study.open("run.db")
    assert sum(t.kind == "search" for t in study.trials) == 14
    assert len({t.seed for t in study.trials}) == len(study.trials)
    for t in study.trials:
        expected = np.random.default_rng(t.seed).normal(t.x.sum(), 1, t.n)
        assert study.draws(t).tolist() == expected.tolist()
    for stored, position in before:
        assert stored
        assert not stored & {int(seed) for seed, _, _ in calls()[position:]}


def make():
    space = qfgp.Grid({"a": range(10), "b": range(10)})
    return Study(space, qfgp.Quantile(0.4), n_initial=8, replications=30)


def test_jobs_use_tls_listen_on_loopback_and_are_tidied_away():
    settings = Slurm(cores=2, workers_per_job=2, interface="lo")
    with open_cluster(settings) as executor:
        history = make().run(lambda x, n, seed: np.arange(n) + x.sum(), 0, executor).history
        executor.client.wait_for_workers(2, timeout=120)
        addresses = [executor.client.scheduler.address, *executor.client.nthreads()]
        workers = [psutil.Process(pid) for pid in executor.client.run(os.getpid).values()]
        listening = {
            connection.laddr.ip
            for process in (psutil.Process(), workers[0].parent(), *workers)
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        }
        assert [path.stat().st_mode & 0o777 for path in Path().glob("*/keys-*")] == [0o700]
    assert {t.state for t in history} == {"complete"}
    assert all(address.startswith("tls://127.0.0.1:") for address in addresses)
    assert listening == {"127.0.0.1"}
    assert not list(Path().glob("*/keys-*"))
    until(lambda: not queued())


def test_jobs_that_slurm_refuses():
    settings = Slurm(partition="nowhere", interface="lo")
    with pytest.raises(InputError, match=r"(?i)refuses.*invalid partition"), open_cluster(settings):
        pass


def test_jobs_that_cannot_start_stop_the_study():
    settings = Slurm(setup=["modul load python"], interface="lo")
    with pytest.raises(SimulatorError, match="modul: "), open_cluster(settings) as executor:
        make().run(lambda x, n, seed: np.arange(n), 0, executor)


def test_refused_replacements_stop_the_study():
    with open_cluster(Slurm(jobs=2, interface="lo", directives=["--hold"])) as executor:
        slurm("scontrol", "update", "PartitionName=main", "State=DRAIN")
        slurm("scancel", *queued())
        with (
            pytest.warns(QFGPWarning, match="refused a worker job"),
            pytest.raises(SimulatorError, match=r"(?i)keeps refusing.*partition"),
        ):
            make().run(lambda x, n, seed: np.arange(n), 0, executor)


def test_jobs_are_known_by_id_and_a_long_wait_is_explained(monkeypatch):
    settings = Slurm(memory="48G", interface="lo", directives=["--job-name=mine", "--hold"])
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "_SILENCE", 2.0)
        for pair in (
            "SQUEUE_STATES=R",
            "SCANCEL_STATE=R",
            "SBATCH_WAIT=1",
            "SBATCH_PARTITION=main",
        ):
            patch.setenv(*pair.split("="))
        with open_cluster(settings) as executor:
            (job,) = queued("--states=all", "--name=mine")
            with pytest.warns(QFGPWarning, match="No worker has run.*JobHeld"):
                for _ in range(5):
                    time.sleep(0.6)
                    executor.capacity()
            assert queued("--states=all", "--name=mine") == [job]
            assert "MinMemoryNode=48G" in slurm("scontrol", "show", "job", job)
    assert not queued()


def held_study():
    Path("model.py").write_text(MODEL)
    Path("study.toml").write_text(STUDY + 'directives = ["--hold"]')


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGKILL])
def test_however_the_driver_ends_it_leaves_no_job_and_no_key(number):
    held_study()
    # Under nohup the driver would inherit an ignored SIGHUP, and rightly go on.
    command = ["env", "--default-signal=HUP", "qfgp", "run", "study.toml"]
    with subprocess.Popen(command, start_new_session=True) as driver:
        until(lambda: len(queued()) == 2 and read_study("run.db").running)
        os.killpg(driver.pid, number)
    assert driver.returncode == (129 if number == signal.SIGHUP else -9)
    until(lambda: not queued())
    assert not list(Path().glob("*/keys-*"))


def test_a_driver_that_finished_no_call_is_not_requeued():
    held_study()
    driver = slurm("sbatch", "--parsable", SCRIPTS / "driver.sbatch", "study.toml")
    until(lambda: len(queued()) == 3)
    slurm("scancel", "--batch", "--signal=USR1", driver)
    until(lambda: not queued())
    assert "ExitCode=4:0" in slurm("scontrol", "show", "job", driver)
    assert "No call finished" in Path(f"qfgp-driver-{driver}.log").read_text()


def test_the_job_array_runs_every_shard_and_then_merges():
    Path("benchmarks/search").mkdir(parents=True)
    Path("benchmarks/search/regret.py").write_text(
        "import pathlib, sys\n"
        "a = sys.argv\n"
        "if a[1] == '--merge': print(*(pathlib.Path(name).read_text() for name in a[2:]))\n"
        "else: pathlib.Path(a[a.index('--out') + 1]).write_text(a[a.index('--shard') + 1])\n"
    )
    job = slurm("sbatch", "--parsable", "--array=0-2", SCRIPTS / "benchmark.sbatch")
    until(lambda: not queued())
    assert Path(f"regret-{job}/merged.txt").read_text().split() == ["0/3", "1/3", "2/3"]
