"""Worker jobs and the batch scripts, against stand-ins for Slurm's programs."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from qfgp._execution import jobs

SCRIPTS = Path(__file__).parents[2] / "docs" / "slurm"

# Jobs go to two clusters in turn, and each cluster numbers its own from 1.
SBATCH = """
echo >> submitted; count=$(wc -l < submitted); id=$(((count + 1) / 2))
[ $((count % 2)) = 1 ] && cluster=east || cluster=west
touch queue/$cluster-$id; echo "Submitted batch job $id on cluster $cluster"
"""
SQUEUE = """
cluster=${7#--clusters=}
[ -e down-$cluster ] && { echo "Unable to contact slurm controller" >&2; exit 1; }
echo "CLUSTER: $cluster"
for id in $(echo $6 | tr , ' '); do [ ! -e queue/$cluster-$id ] || echo "$id PENDING None"; done
"""
SCANCEL = "cluster=${1#--clusters=}; shift; for id; do rm -f queue/$cluster-$id; done"


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def write(**programs):
        for name, script in programs.items():
            Path(name).write_text(f"#!/bin/sh\n{script}\n")
            Path(name).chmod(0o755)

    return write


def test_jobs_are_watched_and_cancelled_on_their_own_clusters(install, tmp_path, monkeypatch):
    install(sbatch=SBATCH, squeue=SQUEUE, scancel=SCANCEL)
    monkeypatch.setattr(jobs, "_LOOK", 0.0)
    for name in ("queue", "keys"):
        Path(name).mkdir()
    kept = jobs.Jobs(3, 1, tmp_path / "keys", dict(os.environ))

    def queued():
        kept.upkeep(0)
        return sorted(os.listdir("queue"))

    try:
        kept.start("", dict(os.environ))
        assert queued() == ["east-1", "east-2", "west-1"]
        Path("queue/west-1").unlink()
        Path("down-east").touch()
        assert queued() == ["east-1", "east-2", "west-2"]
    finally:
        kept.close()
    assert not os.listdir("queue")
    assert not Path("keys").exists()


# Only counting is offered. The file `count` is a script that says how many trials are complete.
QFGP = """
case "$1 $3" in
"status --counts") . ./count; echo "Trials: $complete complete, 3 pending, 1 failed; 9 draws" ;;
"run --device") cp later count; touch running; exec sleep 600 ;;
*) exit 99 ;;
esac
"""
BROKEN = "echo 'qfgp: error: run.db cannot be used' >&2; exit 3"


@pytest.mark.parametrize(
    ("first", "later", "status", "requeued"),
    [
        ("complete=4", "complete=5", 143, True),
        ("complete=4", "complete=4", 4, False),
        ("complete=4", BROKEN, 143, True),
        (BROKEN, "", 3, False),
    ],
)
def test_the_driver_is_requeued_on_a_count_whose_errors_show(
    install, monkeypatch, first, later, status, requeued
):
    install(qfgp=QFGP, scontrol='echo "$@$SLURM_CLUSTERS" > asked', count=first, later=later)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_CLUSTERS", "east,west")
    command = ["bash", SCRIPTS / "driver.sbatch", "study.toml"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as job:
        while job.poll() is None and not Path("running").exists():
            time.sleep(0.01)
        job.send_signal(signal.SIGUSR1)
        said = job.communicate(timeout=60)[1]
    assert job.returncode == status
    assert (Path("asked").exists() and Path("asked").read_text()) == (requeued and "requeue 7\n")
    assert (b"run.db cannot be used" in said) == (BROKEN in (first, later))


def test_the_merge_is_queued_on_the_arrays_own_cluster(install):
    install(sbatch='echo "${SBATCH_CLUSTERS:-local} $2" > asked', python="true")
    array = {"JOB_ID": "7", "TASK_ID": "0", "TASK_COUNT": "2"}
    environment = os.environ | {f"SLURM_ARRAY_{name}": value for name, value in array.items()}
    environment |= {"SLURM_JOB_PARTITION": "main", "SBATCH_CLUSTERS": "east,west"}
    subprocess.run(["bash", SCRIPTS / "benchmark.sbatch"], env=environment, check=True)
    assert Path("asked").read_text() == "local --dependency=afterok:7\n"
