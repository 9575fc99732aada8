"""Dask as an executor: a scheduler that is already running, or workers started as Slurm jobs."""

import ipaddress
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit

from qfgp._base.errors import InputError, SimulatorError
from qfgp._execution.slurm import Slurm, slurm_jobs

__all__ = ["DaskExecutor", "Scheduler", "Slurm", "as_dask", "open_cluster"]

_TLS_FILES = ("tls_ca_file", "tls_cert", "tls_key")


@dataclass(frozen=True)
class Scheduler:
    """A Dask scheduler that is already running. One on another machine must use TLS.

    Attributes:
        address: Such as "tls://head:8786", or "tcp://127.0.0.1:8786" on this machine.
        tls_ca_file: The certificate of the authority that signed the cluster's.
        tls_cert: This client's certificate.
        tls_key: Its key, unless the certificate's file holds it.
        connect_timeout: The seconds to wait for the scheduler to answer.
    """

    address: str
    tls_ca_file: str | os.PathLike[str] | None = None
    tls_cert: str | os.PathLike[str] | None = None
    tls_key: str | os.PathLike[str] | None = None
    connect_timeout: float = 30.0

    def __post_init__(self) -> None:
        scheme, host = _split(self.address)
        files = {name: getattr(self, name) for name in _TLS_FILES if getattr(self, name)}
        if scheme == "tcp" and (files or not _is_loopback(host)):
            raise InputError(
                f"address is {self.address!r}, without TLS. Whoever reaches such a scheduler can "
                "run code on its workers, so it must be on this machine and takes no TLS files. "
                "Use a tls:// address with tls_ca_file, tls_cert and tls_key."
            )
        if scheme == "tls" and not (self.tls_ca_file and self.tls_cert):
            raise InputError(f"address is {self.address!r}; give tls_ca_file and tls_cert too.")
        for name, path in files.items():
            if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
                raise InputError(f"{name} is {path!r}; expected a file that exists.")
        if not isinstance(self.connect_timeout, int | float) or not self.connect_timeout > 0:
            raise InputError(f"connect_timeout is {self.connect_timeout!r}; expected seconds.")


class DaskExecutor(Executor):
    """A Dask client as an executor that knows how many workers it has."""

    def __init__(
        self, client: Any, inner: Any = None, upkeep: Callable[[int], None] = lambda threads: None
    ) -> None:
        self.client = client
        self._inner = inner or client.get_executor()
        self._upkeep = upkeep
        self._threads, self._counted = 0, -float("inf")

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Run a call. Dask must neither merge it with an equal one nor look into its arguments."""
        return self._inner.submit(partial(_as_a_parent, partial(fn, *args, **kwargs)), pure=False)

    def capacity(self, workers: int | None = None) -> int:
        """`workers` if given, else the cluster's threads: at least one, to make it scale up."""
        if time.monotonic() - self._counted > 0.5:
            try:
                if self.client.status != "running":
                    raise OSError(f"the client is {self.client.status}")
                self._threads = sum(self.client.nthreads().values())
            except (OSError, RuntimeError) as error:
                raise SimulatorError(
                    f"The Dask scheduler is gone ({error}). Unfinished trials stay pending: "
                    "start the cluster and run again."
                ) from error
            self._upkeep(self._threads)
            self._counted = time.monotonic()
        return workers or max(1, self._threads)


def _as_a_parent(call: Callable[[], Any]) -> Any:
    """Dask's workers are daemons, which `multiprocessing` forbids to start processes."""
    multiprocessing.current_process().daemon = False
    return call()


def as_dask(executor: Any) -> DaskExecutor | None:
    """Recognise a Dask client or its executor, without importing Dask for anything else."""
    if "distributed" in sys.modules:
        if isinstance(executor, import_module("distributed").Client):
            return DaskExecutor(executor)
        if isinstance(executor, import_module("distributed.cfexecutor").ClientExecutor):
            return DaskExecutor(executor._client, executor)
    return None


@contextmanager
def open_cluster(cluster: Scheduler | Slurm | str) -> Iterator[DaskExecutor]:
    """Yield an executor for `Study.run`. Leaving the block cancels any jobs it started."""
    if isinstance(cluster, Slurm):
        distributed = _require("distributed")
        _require("dask_jobqueue")
        _require("cryptography")
        with (
            slurm_jobs(cluster) as (started, jobs),
            distributed.Client(started, set_as_default=False) as client,
        ):
            yield DaskExecutor(client, upkeep=jobs.upkeep)
    else:
        with _connect(cluster if isinstance(cluster, Scheduler) else Scheduler(cluster)) as client:
            yield DaskExecutor(client)


def _connect(scheduler: Scheduler) -> Any:
    distributed = _require("distributed")
    security = None
    if scheduler.tls_ca_file and scheduler.tls_cert:
        security = distributed.Security(
            require_encryption=True,
            tls_ca_file=os.fspath(scheduler.tls_ca_file),
            tls_client_cert=os.fspath(scheduler.tls_cert),
            tls_client_key=scheduler.tls_key and os.fspath(scheduler.tls_key),
        )
    try:
        return distributed.Client(
            scheduler.address,
            security=security,
            timeout=scheduler.connect_timeout,
            set_as_default=False,
        )
    except OSError as error:
        raise SimulatorError(
            f"No Dask scheduler accepted a connection at {scheduler.address}: {error}. "
            "Check that it is running, its address, and the TLS files."
        ) from error


def _require(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"A cluster needs {module}, which is missing. Install qfgp with its 'cluster' extra."
        ) from error


def _split(address: Any) -> tuple[str, str]:
    try:
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
        if parts.scheme in ("tcp", "tls") and parts.hostname and parts.port:
            return parts.scheme, parts.hostname
    except (TypeError, ValueError, AttributeError):
        pass
    raise InputError(f"address is {address!r}; expected 'tls://HOST:PORT' or 'tcp://HOST:PORT'.")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
