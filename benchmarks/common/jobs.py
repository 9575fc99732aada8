"""Jobs that are spread over processes and kept on disk, and helpers that simulate."""

import hashlib
import json
import multiprocessing
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm


def mean_and_error(values: Any) -> str:
    """A mean with its standard error."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.2g} ± {values.std(ddof=1) / len(values) ** 0.5:.1g}"


def all_points(inputs: dict[str, Any]) -> np.ndarray:
    """Every point of a grid, in row-major order."""
    axes = np.meshgrid(*(np.array(values, float) for values in inputs.values()), indexing="ij")
    return np.stack(axes, -1).reshape(-1, len(inputs))


def simulate(simulator: Any, X: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """(len(X), n) draws, with an independent seed for each input."""
    return np.array([simulator(x, n, int(rng.integers(2**31))) for x in X])


def kept(folder: Path | None, key: object, work: Callable[[], Any]) -> Any:
    """The result of `work`, which is done only if `folder` does not hold it yet."""
    if folder is None:
        return work()
    file = folder / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:24]}.json"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = file.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps({"key": key, "result": work()}))
        partial.replace(file)
    return json.loads(file.read_text())["result"]


def _one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)


def spread(work: Callable[[Any], Any], jobs: Sequence[Any], processes: int) -> list[Any]:
    """Do the jobs on single-threaded processes, and return their results in order."""
    bar = {"total": len(jobs), "file": sys.stderr, "mininterval": 5}
    if processes == 1:
        return list(tqdm(map(work, jobs), **bar))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, initializer=_one_thread) as pool:
        return list(tqdm(pool.map(work, jobs), **bar))
