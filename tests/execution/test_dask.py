"""Studies on Dask clusters that these tests start on loopback."""

import multiprocessing
import os
import signal
import socket
import threading
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster, Security

import qfgp
from qfgp import InputError, SimulatorError, Study
from qfgp._execution.cluster import Scheduler, Slurm, as_dask, open_cluster
from qfgp._execution.slurm import job_arguments, job_environment

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
THREADS = {**LOOPBACK, "processes": False, "worker_dashboard_address": "127.0.0.1:0"}


def make():
    space = qfgp.Grid({"a": range(10), "b": range(10)})
    return Study(space, qfgp.Quantile(0.4), n_initial=10, replications=30)


def portable():
    return lambda x, n, seed: np.random.default_rng(seed).normal(x.sum(), 1, n)


def check_whole(study, searches):
    assert sum(t.kind == "search" for t in study.trials) == searches
    assert len({t.seed for t in study.trials}) == len(study.trials)
    for trial in study.trials:
        assert study.draws(trial).tolist() == portable()(trial.x, trial.n, trial.seed).tolist()


def test_a_worker_killed_in_mid_run_loses_and_doubles_nothing(tmp_path):
    study, inner = make(), portable()
    fatal = study.ask_batch(5)[-1].seed

    def dies_once(x, n, seed):
        if seed == fatal and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return inner(x, n, seed)

    with (
        LocalCluster(n_workers=2, local_directory=tmp_path, **LOOPBACK) as cluster,
        open_cluster(cluster.scheduler_address) as executor,
    ):
        study.run(dies_once, 2, executor)
    assert (tmp_path / "died").exists()
    check_whole(study, 2)


def test_a_client_or_its_executor_and_a_changing_number_of_workers():
    with (
        LocalCluster(n_workers=0, protocol="tcp://", **THREADS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert as_dask(client).capacity() == 1
        threading.Timer(0.2, cluster.scale, [3]).start()
        for executor in (client, client.get_executor()):
            study = make()
            study.run(portable(), 0, executor)
            check_whole(study, 0)
        client.wait_for_workers(3)
        assert as_dask(client).capacity() == 3
        assert as_dask(client).capacity(2) == 2
    with pytest.raises(SimulatorError, match="scheduler is gone"):
        make().run(portable(), 0, client)


def test_a_scheduler_with_tls(tmp_path):
    files = {}
    security, stranger = Security.temporary(), Security.temporary()
    for name, owner in [("own", security), ("other", stranger)]:
        files[name] = [tmp_path / f"{name}{i}.pem" for i in range(3)]
        texts = (owner.tls_ca_file, owner.tls_client_cert, owner.tls_client_key)
        for path, text in zip(files[name], texts, strict=True):
            path.write_text(text)
    study = make()
    with LocalCluster(n_workers=1, protocol="tls://", security=security, **THREADS) as cluster:
        with open_cluster(Scheduler(cluster.scheduler_address, *files["own"])) as executor:
            study.run(portable(), 0, executor)
        wrong = Scheduler(cluster.scheduler_address, *files["other"], connect_timeout=0.5)
        with pytest.raises(SimulatorError, match="TLS files"), open_cluster(wrong):
            pass
    check_whole(study, 0)


def test_a_scheduler_that_does_not_answer():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        silent = Scheduler(f"127.0.0.1:{reserved.getsockname()[1]}", connect_timeout=0.2)
        with pytest.raises(SimulatorError, match="No Dask scheduler"), open_cluster(silent):
            pass


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tcp://head.invalid:8786"], "without TLS"),
        (["tls://head.invalid:8786"], "give tls_ca_file"),
        (["tls://head.invalid:8786", "missing.pem", "missing.pem"], "file that exists"),
        (["head.invalid"], "HOST:PORT"),
        ([8786], "HOST:PORT"),
    ],
)
def test_bad_schedulers_are_refused_before_any_connection(arguments, message):
    with pytest.raises(InputError, match=message):
        Scheduler(*arguments)


@pytest.mark.parametrize(
    "bad",
    [
        {"jobs": 0},
        {"cores": 1, "workers_per_job": 2},
        {"memory": 4},
        {"walltime": "4h"},
        {"gpus": -1},
        {"partition": "a\nb"},
        {"directives": "--qos=long"},
        {"directives": ["qos=long"]},
    ],
)
def test_bad_slurm_settings(bad):
    with pytest.raises(InputError, match=f"cluster's {next(iter(bad))} is"):
        Slurm(**bad)


def test_the_job_script_asks_for_what_was_set():
    from dask_jobqueue.slurm import SLURMJob

    settings = Slurm(cores=8, workers_per_job=2, gpus="a100:2", partition="gpu", setup=["ml cuda"])
    arguments = job_arguments(settings, Path("/jobs"))
    lines = SLURMJob("tls://127.0.0.1:1", name="w", **arguments).job_script().splitlines()
    expected = ["--gres=gpu:a100:2", "--cpus-per-task=8", "-p gpu", "-t 04:00:00"]
    assert {f"#SBATCH {line}" for line in expected} <= set(lines)
    assert {"ml cuda", "export OMP_NUM_THREADS=4"} <= set(lines)
    assert "--nthreads 1" in lines[-1]
    assert "--nworkers 2" in lines[-1]


@pytest.mark.parametrize(
    ("size", "asked"),
    [("64G", "64G"), ("16 GB", "16G"), ("1.5gib", "1536M"), ("500M", "500M"), ("1T", "1024G")],
)
def test_memory_means_what_it_means_to_slurm(size, asked):
    assert job_arguments(Slurm(memory=size), Path("/jobs"))["job_mem"] == asked


def test_variables_give_only_what_the_script_leaves_to_the_site(monkeypatch):
    names = "SBATCH_ACCOUNT SBATCH_PARTITION SBATCH_QOS SBATCH_WAIT SQUEUE_STATES SCANCEL_NAME"
    for name in names.split():
        monkeypatch.setenv(name, "x")
    found = job_environment("#!/bin/sh\n#SBATCH -p gpu\n#SBATCH --qos=long\npython -A")
    assert found.keys() & set(names.split()) == {"SBATCH_ACCOUNT"}
    assert found["PATH"] == os.environ["PATH"]


def test_a_simulator_may_start_processes():
    def simulator(x, n, seed):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.map(abs, range(-n, 0))

    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert as_dask(client).submit(simulator, 0, 3, 0).result() == [3, 2, 1]
