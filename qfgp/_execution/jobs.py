"""Worker jobs in Slurm's queue: submitted, watched by id, replaced, and in the end cancelled."""

import re
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from qfgp._base.errors import InputError, SimulatorError, warn
from qfgp._children.forks import not_inherited

LOG = "qfgp-worker-{}.log"
_LOOK = 10.0  # seconds between requests to Slurm's controller, which everybody shares
_ROUNDS = 3  # times in a row that every job may end or be refused, with no worker seen
_SILENCE = 600.0  # seconds without any worker, after which the user is told why

# Each line holds scancel's arguments for the jobs now in the queue, with a semicolon between two
# clusters. The last line is acted on when the driver says so, or when the pipe closes because it
# died, even by SIGKILL.
_GUARD = """
trap '' INT TERM HUP
while read -r line && [ "$line" != end ]; do jobs=$line; done
rm -rf -- "$1"
IFS=';'
for some in $jobs; do IFS=' '; scancel $some & done
wait
"""


class _Job(NamedTuple):
    """A job's id is unique only on its cluster, whose name is empty for the local one."""

    cluster: str
    id: str


class Jobs:
    """Keeps `count` jobs of so many `workers` each.

    The folder `keys` holds what only they may read. It lies beside their logs, and ends with them.
    """

    def __init__(self, count: int, workers: int, keys: Path, environment: dict[str, str]) -> None:
        self._count, self._wanted, self._keys = count, count * workers, keys
        self._environment, self._script = environment, keys / "worker.sh"
        self._jobs: list[_Job] = []
        self._looked = self._served = time.monotonic()
        self._fruitless, self._refused, self._warned = 0, 0, False
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, "qfgp-jobs", keys],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=environment,
            start_new_session=True,
        )
        assert self._guard.stdin is not None
        self._pipe = ExitStack()
        self._pipe.enter_context(not_inherited(self._guard.stdin))

    def start(self, script: str, environment: dict[str, str]) -> None:
        """Submit the jobs, or say why Slurm takes none."""
        self._script.write_text(script)
        self._environment = environment
        if (refusal := self._fill()) and not self._jobs:
            raise InputError(
                f"Slurm refuses the worker jobs: {refusal}\nCheck the cluster's "
                "partition, account, cores, memory, gpus, walltime and directives."
            )
        self._note(refusal)

    def upkeep(self, threads: int) -> None:
        """While workers are missing, replace the jobs that have left the queue."""
        now = time.monotonic()
        if threads:
            self._fruitless, self._served, self._warned = 0, now, False
        if threads >= self._wanted or now - self._looked < _LOOK:
            return
        self._looked = now
        alive, said = self._queue()
        ended = [job for job in self._jobs if job not in alive]
        self._jobs = [job for job in self._jobs if job in alive]
        self._fruitless += len(ended)
        if ended and not threads and self._fruitless >= _ROUNDS * self._count:
            log = self._keys.parent / LOG.format(ended[-1].id)
            text = log.read_text(errors="replace")[-1000:] if log.exists() else "(not written)"
            raise SimulatorError(
                "Slurm's jobs keep ending before their workers connect. Check the cluster's "
                f"setup, interface and folder. {log} ends with:\n{text}"
            )
        self._note(self._fill())
        if now - self._served > _SILENCE and not self._warned:
            self._warned = True
            warn(f"No worker has run for {_SILENCE / 60:g} minutes. squeue says: {said}")

    def _note(self, refusal: str | None) -> None:
        self._refused = self._refused + 1 if refusal else 0
        if self._refused >= _ROUNDS and not self._jobs:
            raise SimulatorError(
                f"Slurm keeps refusing the worker jobs, and none is left: {refusal}\n"
                "Unfinished trials stay pending: mend the cause and run again."
            )
        if self._refused == 1:
            warn(f"Slurm refused a worker job, which will be submitted again: {refusal}")

    def _by_cluster(self) -> dict[str, list[str]]:
        """The jobs' ids on each cluster. Given several, sbatch chooses one anew for each job."""
        ids: dict[str, list[str]] = {}
        for job in self._jobs:
            ids.setdefault(job.cluster, []).append(job.id)
        return ids

    def _queue(self) -> tuple[set[_Job], str]:
        """The jobs still there, and Slurm's words. A silent controller keeps all its jobs."""
        alive, said = set(), []
        for cluster, ids in self._by_cluster().items():
            asked = ("-o", "%i %T %r", "-j", ",".join(ids), *_option(cluster))
            found = self._run("squeue", "-h", "-a", *asked)
            silent = found.returncode and "Invalid job id" not in found.stderr  # else long gone
            there = ids if silent else re.findall(r"(?m)^\s*(\d+)", found.stdout)
            alive |= {_Job(cluster, id) for id in there}
            said.append((found.stderr if silent else found.stdout).strip()[:500])
        return alive, "\n".join(said)

    def _fill(self) -> str | None:
        """Submit the jobs that are missing, up to the first refusal, which is returned."""
        while len(self._jobs) < self._count:
            done = self._run("sbatch", str(self._script))
            found = re.search(
                r"(?m)^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?$", done.stdout
            )
            if done.returncode or not found:
                return (done.stderr or done.stdout).strip() or "sbatch gave no job id."
            self._jobs.append(_Job(found[2] or "", found[1]))
            groups = [[*_option(cluster), *ids] for cluster, ids in self._by_cluster().items()]
            self._tell_guard(";".join(map(" ".join, groups)))
        return None

    def _run(self, *command: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=self._environment,
            check=False,
        )

    def _tell_guard(self, line: str) -> None:
        assert self._guard.stdin is not None
        with suppress(BrokenPipeError):  # Slurm is ending the driver's own job
            self._guard.stdin.write(f"{line}\n".encode())

    def close(self) -> None:
        """Cancel the jobs and remove the keys."""
        if self._guard.returncode is None:
            self._tell_guard("end")
            self._pipe.close()
            self._guard.wait()


def _option(cluster: str) -> list[str]:
    """What directs squeue or scancel to a cluster."""
    return [f"--clusters={cluster}"] if cluster else []
