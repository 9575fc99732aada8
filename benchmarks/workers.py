"""How busy a study keeps its workers, with a simulator that sleeps.

    python benchmarks/workers.py --workers 8 --sleep 2

Busy is the time spent inside the simulator, over the workers' time. It is given for all of
`run()`, with the start of the workers and the final fit, and from the first call to the last.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import qfgp


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--sleep", type=float, default=2.0, help="seconds per call")
    parser.add_argument("--initial", type=int, default=40)
    parser.add_argument("--iterations", type=int, default=160)
    parser.add_argument("--inputs", type=int, default=5, help="of ten values each")
    arguments = parser.parse_args()
    space = qfgp.Grid({f"x{i}": np.linspace(0.1, 1.0, 10) for i in range(arguments.inputs)})
    with tempfile.TemporaryDirectory() as name:

        def simulator(x, n, seed):
            start = time.time()
            time.sleep(arguments.sleep)
            draws = np.random.default_rng(seed).normal(np.sin(3 * x).sum(), 0.2 + x[0], n)
            Path(name, f"{seed}.span").write_text(f"{start} {time.time()}")
            return draws

        study = qfgp.Study(
            space, qfgp.Quantile(0.4), n_initial=arguments.initial, storage=Path(name, "run.db")
        )
        start, cpu = time.time(), time.process_time()
        study.run(simulator, arguments.iterations, workers=arguments.workers)
        whole, cpu = time.time() - start, time.process_time() - cpu
        spans = np.array([np.loadtxt(path) for path in Path(name).glob("*.span")])
    busy = np.diff(spans).sum() / arguments.workers
    print(f"{len(spans)} calls of {arguments.sleep:g} s on {arguments.workers} workers")
    print(f"{space.size:,} candidates; the driver used {cpu / len(spans):.2f} s of CPU per call")
    print(f"busy over the whole run: {busy / whole:.1%} of {whole:.1f} s")
    print(f"busy from the first call to the last: {busy / np.ptp(spans):.1%}")


if __name__ == "__main__":
    main()
