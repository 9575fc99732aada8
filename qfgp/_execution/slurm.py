"""Dask workers as Slurm jobs: their settings, and the scheduler and script of dask-jobqueue."""

import math
import os
import re
import shlex
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qfgp._base.errors import InputError
from qfgp._execution.jobs import LOG, Jobs

_MEMORY = r"(?i)(\d+(?:\.\d+)?) ?([KMGT])(?:i?B)?"
# sbatch's variables override a script. These say where a site runs jobs; the others are dropped.
_SITE = {"account": "A", "partition": "p", "qos": "q", "constraint": "C", "clusters": "M"}
_SITE |= {"reservation": "-reservation", "wckey": "-wckey"}


@dataclass(frozen=True)
class Slurm:
    """Worker jobs to keep in Slurm's queue while a study runs. They talk to the driver over TLS.

    Attributes:
        jobs: How many jobs to keep.
        workers_per_job: Simulator calls that one job runs at once.
        cores: Cores per job, shared among its workers.
        memory: Memory per job, such as "4GB". As for Slurm, each unit is 1,024 of the last.
        gpus: GPUs per job: a number, or a type and a number such as "a100:1".
        walltime: Each job's time limit, as Slurm writes it. A job that ends is replaced.
        partition: Slurm's partition; by default the site's.
        account: The account to charge.
        interface: The network interface of driver and workers, such as "ib0", or "lo" on one
            machine. By default, the one that the driver's host name stands for.
        directives: Further options for sbatch, such as "--qos=long".
        setup: Shell lines that each job runs first, such as "module load cuda".
        folder: A folder that all nodes see, for the jobs' logs and short-lived TLS keys.
    """

    jobs: int = 1
    workers_per_job: int = 1
    cores: int = 1
    memory: str = "4GB"
    gpus: int | str = 0
    walltime: str = "04:00:00"
    partition: str | None = None
    account: str | None = None
    interface: str | None = None
    directives: Sequence[str] = ()
    setup: Sequence[str] = ()
    folder: str | os.PathLike[str] = "qfgp-jobs"

    def __post_init__(self) -> None:
        for name in ("jobs", "workers_per_job", "cores"):
            value = getattr(self, name)
            self._check(name, type(value) is int and value >= 1, "an integer of at least 1")
        self._check("cores", self.cores >= self.workers_per_job, "at least workers_per_job")
        self._match("memory", _MEMORY, "a size such as '4GB'")
        self._match("walltime", r"(\d+-)?\d+(:\d\d){0,2}", "a time such as '04:00:00'")
        gpus = re.fullmatch(r"([\w.-]+:)?\d+", str(self.gpus))
        self._check("gpus", gpus is not None, "a number, or a type and number such as 'a100:1'")
        for name in ("partition", "account", "interface"):
            if getattr(self, name) is not None:
                self._match(name, r"[\w.,:@+-]+", "a name")
        for name in ("directives", "setup"):
            lines = getattr(self, name)
            valid = isinstance(lines, list | tuple) and all(isinstance(s, str) for s in lines)
            self._check(name, valid, "a list of strings")
            object.__setattr__(self, name, tuple(lines))
        valid = all(re.fullmatch(r"-.+", line) for line in self.directives)
        self._check("directives", valid, "options for sbatch, such as '--qos=long'")
        valid = not any(
            re.search(r"(^|\s)(--wait|-W|--quiet|-Q)(\s|$)", s) for s in self.directives
        )
        self._check(
            "directives", valid, "none that keeps a job's id back, as --wait and --quiet do"
        )
        self._check("folder", isinstance(self.folder, str | os.PathLike), "a path")

    def _match(self, name: str, pattern: str, expected: str) -> None:
        value = getattr(self, name)
        self._check(name, isinstance(value, str) and bool(re.fullmatch(pattern, value)), expected)

    def _check(self, name: str, valid: bool, expected: str) -> None:
        if not valid:
            raise InputError(
                f"The cluster's {name} is {getattr(self, name)!r}; expected {expected}."
            )


def _memory(size: str) -> str:
    """As sbatch takes it: a whole number of gibibytes, or else of mebibytes."""
    number, unit = re.findall(_MEMORY, size)[0]
    mebibytes = math.ceil(float(number) * 1024 ** ("KMGT".index(unit.upper()) - 1))
    return f"{mebibytes}M" if mebibytes % 1024 else f"{mebibytes // 1024}G"


def job_environment(script: str) -> dict[str, str]:
    """The variables of this process that neither overrule the script nor filter the queue."""
    lines = " ".join(re.findall(r"(?m)^#SBATCH(.*)", script))
    kept = {
        f"SBATCH_{name.upper()}"
        for name, short in _SITE.items()
        if not re.search(rf"\s(--{name}|-{short})", lines)
    }
    own = ("SBATCH_", "SQUEUE_", "SCANCEL_")
    return {k: v for k, v in os.environ.items() if k in kept or not k.startswith(own)}


def job_arguments(settings: Slurm, folder: Path) -> dict[str, Any]:
    """What dask-jobqueue needs to write one job's script."""
    log = folder / LOG.format("%j")
    gpus = [] if str(settings.gpus) == "0" else [f"--gres=gpu:{settings.gpus}"]
    # Workers must find the simulator's module wherever the driver found it.
    own = [os.path.abspath(p) for p in sys.path if not p.startswith((sys.prefix, sys.base_prefix))]
    return {
        "job_name": "qfgp-worker",
        "cores": settings.workers_per_job,  # to Dask, one thread per worker
        "processes": settings.workers_per_job,
        "job_cpu": settings.cores,
        "memory": settings.memory,
        "job_mem": _memory(settings.memory),
        "walltime": settings.walltime,
        "queue": settings.partition,
        "account": settings.account,
        "python": shlex.quote(sys.executable),
        "death_timeout": 60,
        "job_extra_directives": [f"--output={log}", "--no-requeue", *gpus, *settings.directives],
        "job_script_prologue": [
            "set -e",
            f"export PYTHONPATH={shlex.quote(os.pathsep.join(own))}",
            *(
                f"export {library}_NUM_THREADS={settings.cores // settings.workers_per_job}"
                for library in ("OMP", "MKL", "OPENBLAS")
            ),
            *settings.setup,
        ],
        # Slurm enforces the memory. Dask's own limit would pause a worker for good below it.
        "worker_extra_args": [
            *("--memory-limit", "0"),
            *("--name", '"job-${SLURM_CLUSTER_NAME:-}-${SLURM_JOB_ID:-$$}"'),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
    }


@contextmanager
def slurm_jobs(settings: Slurm) -> Iterator[tuple[Any, Jobs]]:
    """A cluster, whose scheduler is in this process, and its jobs, which end with the block."""
    import dask
    from dask_jobqueue.slurm import SLURMCluster

    if shutil.which("sbatch") is None:
        raise InputError("sbatch was not found. Run on a Slurm cluster, or use local workers.")
    interfaces = [name for _, name in socket.if_nameindex()]
    if settings.interface not in (None, *interfaces):
        raise InputError(
            f"The cluster's interface is {settings.interface!r}; expected one of {interfaces}."
        )
    folder = Path(settings.folder).expanduser().absolute()
    if not re.fullmatch(r"[\w/.,:@+=-]+", str(folder)):
        raise InputError(
            f"The cluster's folder is {str(folder)!r}, which a job's script cannot name. "
            "Give a folder whose path has no spaces, quotes or other signs special to a shell."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        keys = Path(tempfile.mkdtemp(prefix="keys-", dir=folder))
    except OSError as error:
        raise InputError(f"The cluster's folder {folder} cannot be written: {error}.") from error
    scheduler: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    if settings.interface is None:
        scheduler["host"] = socket.gethostname()
    with (
        closing(Jobs(settings.jobs, settings.workers_per_job, keys, job_environment(""))) as jobs,
        # A simulator that holds Python's lock for long sends no heartbeat, yet is alive.
        dask.config.set({"distributed.scheduler.worker-ttl": None}),
        SLURMCluster(
            security=_new_keys(keys),
            interface=settings.interface,
            scheduler_options=scheduler,
            **job_arguments(settings, folder),
        ) as cluster,
    ):
        script = cluster.job_script()
        try:
            jobs.start(script, job_environment(script))
            yield cluster, jobs
        finally:
            jobs.close()  # first, or the workers would be taken to have failed


def _new_keys(folder: Path) -> Any:
    """One key for this cluster's driver and workers, in a folder that only this user can read."""
    from distributed import Security

    fresh = Security.temporary()
    (folder / "cert.pem").write_text(fresh.tls_ca_file)
    (folder / "key.pem").write_text(fresh.tls_worker_key)
    files = {
        f"tls_{role}_{part}": str(folder / f"{part}.pem")
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return Security(require_encryption=True, tls_ca_file=str(folder / "cert.pem"), **files)
