"""Time and memory of reading a long table, beside plain pandas.

    python -m benchmarks.speed.tables [--rows 10000000]

Each reading runs in a new process. Memory is the rise of its peak resident size over the reading.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.common.results import record
from qfgp._tables.runs import read_runs

COLUMNS = ["year", "rate", "npv"]
FILES = ["commas.csv", "decimal-commas.csv", "runs.parquet"]


def write(folder: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    point = np.arange(rows) * 1000 // rows
    year, rate = rng.integers(11, 51, 1000), rng.random(1000).round(4)
    table = pa.table([year[point], rate[point], rng.normal(size=rows)], names=COLUMNS)
    pyarrow.csv.write_csv(table, folder / FILES[0])
    with open(folder / FILES[0], "rb") as plain, open(folder / FILES[1], "wb") as french:
        while chunk := plain.read(2**24):
            french.write(chunk.translate(bytes.maketrans(b",.", b";,")))
    pyarrow.parquet.write_table(table, folder / FILES[2])


def measure(reader: str, path: Path) -> None:
    unit = 1 if sys.platform == "darwin" else 1024
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    if reader == "qfgp":
        runs = read_runs(path, "npv")
        X, draws = runs.X, runs.draws
    else:
        style = {"sep": ";", "decimal": ","} if path.name == FILES[1] else {}
        frame = pd.read_csv(path, **style) if path.suffix == ".csv" else pd.read_parquet(path)
        X, draws = frame[COLUMNS[:2]].to_numpy(float), frame["npv"].to_numpy()
    seconds = time.process_time() - start
    peak = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * unit
    print(json.dumps([seconds, peak, float(X.sum() + np.sum(draws))]))


def child(*arguments: object) -> str:
    command = [sys.executable, "-m", "benchmarks.speed.tables", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:
        return write(args.write, args.rows)
    if args.measure:
        return measure(args.measure[0], Path(args.measure[1]))
    numbers = 8 * len(COLUMNS) * args.rows
    print(f"{args.rows:,} rows of {len(COLUMNS)} numbers: {numbers / 1e6:.0f} MB as float64\n")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        child("--write", folder, "--rows", args.rows)  # a child inherits its parent's peak
        for name in FILES:
            ours, theirs = (
                json.loads(child("--measure", reader, Path(folder, name)))
                for reader in ("qfgp", "pandas")
            )
            np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-9)
            time = [f"{ours[0]:.1f} s", f"{ours[0] / theirs[0]:.2f}"]
            memory = [f"{ours[1] / one:.2f}" for one in (max(theirs[1], 1), numbers)]
            rows.append([name, *time, f"{ours[1] / 1e6:.0f} MB", *memory])
    header = ["File", "CPU time", "Over pandas", "Memory", "Over pandas", "Over the numbers"]
    record("reading", header, rows)


if __name__ == "__main__":
    main()
