"""`qfgp demo`: the maintenance study, start to finish."""

from argparse import Namespace
from typing import Any

import qfgp
from qfgp._cli.output import check_target, note, print_result
from qfgp._report import write_report
from qfgp._results.printing import with_interval
from qfgp._results.result import by_objective
from qfgp.simulators import Maintenance

_LEVEL = 0.4


def demo(args: Namespace) -> None:
    """Find the maintenance plan with the best 40% quantile of its net present value."""
    check_target("--out", args.out)
    simulator = Maintenance(device=args.device)
    units = len(simulator.ages)
    names = [*(f"year to replace unit {i + 1}" for i in range(units)), "year to order the spare"]
    space = qfgp.Grid(dict(zip(names, simulator.inputs.values(), strict=True)))
    study = qfgp.Study(
        space,
        qfgp.Quantile(_LEVEL),
        method=args.method,
        n_initial=args.initial,
        replications=args.draws,
        seed=args.seed,
        device=args.device,
    )
    note(
        f"Searching {space.size:,} maintenance plans with {args.initial} + {args.iterations} "
        f"simulator calls of {args.draws:,} draws."
    )
    result = study.run(simulator, args.iterations, progress=args.progress)
    result.emulator.output_name = "NPV"
    loss, (least, most) = result.estimate(qfgp.Probability(below=0.0))
    write_report(result, args.out)

    years = [f"{year:g}" for year in result.x]
    text = (
        f"Best plan found: replace units 1 to {units} in years {', '.join(years[:units])}; "
        f"order the spare in year {', '.join(years[units:])}.\n"
        f"{_LEVEL:.0%} quantile of its NPV: {with_interval(*by_objective(result)[0])}\n"
        f"P(NPV < 0): {loss:.1%} (95% interval {least:.1%} to {most:.1%})\n"
        f"Report: {args.out}"
    )
    record: dict[str, Any] = result.to_dict()
    record |= {"probability_of_loss": loss, "report": str(args.out)}
    for one in (record, *record["runners_up"]):  # scripts know the inputs by their short names
        one["x"] = dict(zip(simulator.inputs, one["x"].values(), strict=True))
    print_result(args.json, record, text)
