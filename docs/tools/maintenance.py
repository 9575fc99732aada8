"""Draw the README's picture from the study that `qfgp demo` runs.

python docs/tools/maintenance.py --out docs/images/maintenance.png
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import qfgp
from qfgp import plots
from qfgp.simulators import maintenance

SPARE = "year in which the spare is ordered"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("docs/images/maintenance.png"))
    parser.add_argument("--initial", type=int, default=200)
    parser.add_argument("--iterations", type=int, default=50)
    parser.add_argument("--draws", type=int, default=10_000)
    args = parser.parse_args()

    names = [*list(maintenance.inputs)[:-1], SPARE]
    result = qfgp.optimize(
        maintenance,
        qfgp.Grid(dict(zip(names, maintenance.inputs.values(), strict=True))),
        qfgp.Quantile(0.4),
        n_initial=args.initial,
        n_iterations=args.iterations,
        replications=args.draws,
    )
    result.emulator.output_name = "net present value"
    loss, _ = result.estimate(qfgp.Probability(below=0))

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(6, 5))
    heading = {"loc": "left", "fontweight": "bold"}
    plots.fan(result, SPARE, ax=left)
    left.set_title(f"Order the spare in year {result.x[-1]:g}", **heading)
    plots.outcomes(result, ax=right)
    right.set_title(f"That plan gains in {1 - loss:.0%} of cases", **heading)
    figure.get_layout_engine().set(wspace=0.06)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=130, metadata={"Software": None})
    print(result, f"{args.out}: {args.out.stat().st_size / 1000:.0f} kB", sep="\n")


if __name__ == "__main__":
    main()
