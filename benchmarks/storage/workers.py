"""How busy a study keeps its workers, with a simulator that sleeps.

    python -m benchmarks.storage.workers --workers 8 --sleep 2
    python -m benchmarks.storage.workers --workers 16 --sleep 1 --emulate 2000

Busy is the time spent inside the simulator, over the workers' time. It is given for all of
`run()`, with the start of the workers and the summary, and from the first call to the last.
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
    parser.add_argument("--sleep", type=float, default=2.0, help="seconds per call, or per run")
    parser.add_argument("--initial", type=int, default=40)
    parser.add_argument("--iterations", type=int, default=160)
    parser.add_argument("--inputs", type=int, default=5, help="of ten values each")
    parser.add_argument("--emulate", type=int, help="map a boundary with so many single runs")
    arguments = parser.parse_args()
    space = qfgp.Grid({f"x{i}": np.linspace(0.1, 1.0, 10) for i in range(arguments.inputs)})
    with tempfile.TemporaryDirectory() as name:

        def simulator(x, n, seed):
            start = time.time()
            time.sleep(arguments.sleep)
            draws = np.random.default_rng(seed).normal(np.sin(3 * x).sum(), 0.2 + x[0], n)
            Path(name, f"{seed} {start}.span").write_text(f"{start} {time.time()}")
            return draws

        def one_run(seed, **x):
            return simulator(np.array(list(x.values())), 1, seed)[0]

        path, median = Path(name, "run.db"), qfgp.Quantile(0.4)
        if arguments.emulate:
            safe = qfgp.Constraint(median, at_most=0.65 * arguments.inputs)
            study = qfgp.Study.emulating(
                space, boundary=safe, max_draws=arguments.emulate, storage=path
            )
            run, iterations = qfgp.per_run(one_run), None
        else:
            study = qfgp.Study(space, median, n_initial=arguments.initial, storage=path)
            run, iterations = simulator, arguments.iterations
        start, cpu = time.time(), time.process_time()
        str(study.run(run, iterations, workers=arguments.workers))
        whole, cpu = time.time() - start, time.process_time() - cpu
        spans = np.array([np.loadtxt(path) for path in Path(name).glob("*.span")])
    busy = np.diff(spans).sum() / arguments.workers
    print(f"{len(spans)} calls of {arguments.sleep:g} s on {arguments.workers} workers")
    print(f"{space.size:,} candidates; the driver used {cpu / len(spans):.2f} s of CPU per call")
    print(f"busy over the whole run: {busy / whole:.1%} of {whole:.1f} s")
    print(f"busy from the first call to the last: {busy / np.ptp(spans):.1%}")


if __name__ == "__main__":
    main()
