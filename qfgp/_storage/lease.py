"""The lease by which other machines know that a study's driver is alive.

The claim's file names its machine, and a guard renews that file's time of change every few seconds.
A thread could not: a simulator inside compiled code may hold every thread back for hours.
"""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from qfgp._children import guards

RENEWAL = 5.0  # seconds between renewals
TERM = 60.0  # seconds that one renewal lasts
_GIVEN_UP = 0  # the time of change that a guard leaves after its driver's death

_GUARD = f"""
import os, select, sys
file, renewal = int(sys.argv[2]), float(sys.argv[3])
while not select.select([0], [], [], renewal)[0]:
    try:
        os.utime(file)
    except OSError:
        pass
os.utime(file, ({_GIVEN_UP}, {_GIVEN_UP}))
"""


class Lease(NamedTuple):
    """The machine that holds a claim, and when it last renewed it."""

    machine: str
    renewed: float

    @property
    def given_up(self) -> bool:
        return self.renewed == _GIVEN_UP

    def left(self) -> float:
        """The seconds until it runs out, by this machine's clock."""
        return self.renewed + TERM - time.time()


def this_machine() -> str:
    """The host's name and, since names such as "localhost" recur, the id of its present boot."""
    boot = ""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
    return f"{socket.gethostname()} {boot}".strip()


def foreign_lease(path: Path) -> Lease | None:
    """The lease in a claim's file, if it has one from another machine."""
    try:
        with path.open("rb") as file:  # opening makes NFS fetch the time of change anew
            lease = Lease(json.load(file)["machine"], os.fstat(file.fileno()).st_mtime)
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return None if lease.machine == this_machine() else lease


@contextmanager
def leased(path: Path, file: BinaryIO) -> Iterator[None]:
    """Write a lease to the new, open file at `path`, and keep it renewed during the block."""
    file.write(json.dumps({"machine": this_machine()}).encode())
    os.fsync(file.fileno())
    # The guard gets an opening of its own, or it would share the driver's lock.
    with path.open("ab", buffering=0) as own:
        command = guards.python(_GUARD, str(own.fileno()), str(RENEWAL))
        with guards.guarding(command, pass_fds=[own.fileno()]):
            yield
