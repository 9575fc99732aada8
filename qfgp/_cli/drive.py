"""`qfgp run`, `confirm` and `ask`: the commands that issue trials."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qfgp
from qfgp._base.errors import InputError, StudyFinished
from qfgp._cli.output import beside, chatter_to_stderr, note, print_result, print_table
from qfgp._cli.plans import read_plan
from qfgp._cli.show import open_ledger
from qfgp._config.file import Config, explained, is_config
from qfgp._config.simulators import build_simulator
from qfgp._config.study import declared_cluster, start_ledger, study_settings
from qfgp._execution.cluster import open_cluster
from qfgp._storage.trial import Trial

if TYPE_CHECKING:
    from qfgp._search.settings import Settings
    from qfgp._study.ledger import Ledger


def run(args: Namespace) -> None:
    """Start the declared study or resume it, and print its result."""
    file = Config.read(args.study)
    iterations = file.content.get("n_iterations") if args.iterations is None else args.iterations
    with _ready(file, args, endless=iterations is None) as (study, simulator, how):
        result = study.run(simulator, iterations, **how)
    print_result(args.json, result.to_dict(), str(result))


def confirm(args: Namespace) -> None:
    """Run the finalists of a stored study again, and print its result."""
    ledger = open_ledger(args.study, args.device)  # which refuses a study that was never begun
    plans = [read_plan("--at", text, ledger.settings.space.inputs) for text in args.at] or None
    if args.ask:
        result = _study_on(ledger).confirm(None, args.draws, inputs=plans)
        if args.draws or plans or not result.trusted:
            note("The next trials of qfgp ask will confirm the answer.")
    elif not is_config(args.study):
        raise InputError(
            f"{args.study} does not say how to run the simulator. Give the study's config file, or "
            "add --ask to run the calls by hand."
        )
    else:
        with _ready(Config.read(args.study), args) as (study, simulator, how):
            result = study.confirm(simulator, args.draws, inputs=plans, **how)
    result = result.at(plans[0]) if plans else result
    print_result(args.json, result.to_dict(), str(result))


@contextmanager
def _ready(
    file: Config, args: Namespace, endless: bool = False
) -> Iterator[tuple["qfgp.Study", Any, dict[str, Any]]]:
    """The declared study, its simulator, and the arguments that say where the calls are made.

    An `endless` run has no limit on its iterations, so the study must have a budget of its own.
    """
    content = file.content
    with ExitStack() as stack:
        stack.enter_context(chatter_to_stderr())
        stack.enter_context(chdir(file.folder))
        with explained(args.study):
            # All is checked before the storage exists, since that fixes the settings.
            settings = study_settings(file)
            simulator = build_simulator(file, settings.inputs)
            _check_simulator(file, simulator, settings)
            cluster = declared_cluster(file, args.scheduler)
            if endless and not settings.ends_by_itself:
                raise InputError("The study has no budget. Add n_iterations or max_draws.")
            study = _study_on(start_ledger(file, settings, args.device))
        note(f"The study is kept in {file.storage}, which holds {len(study.trials)} trials.")
        how = {
            "executor": None if cluster is None else stack.enter_context(open_cluster(cluster)),
            "workers": args.workers or content.get("workers"),
            "timeout": None if "command" in content["simulator"] else content.get("timeout"),
            "progress": args.progress,
        }
        yield study, simulator, how


def _study_on(ledger: "Ledger") -> "qfgp.Study":
    from qfgp._study.study import study_on

    return study_on(ledger)


def _check_simulator(file: Config, simulator: object, settings: "Settings") -> None:
    from qfgp._execution.engines import check_simulator

    try:
        check_simulator(simulator, settings.inputs)
    except InputError as error:
        if file.per_run:
            raise
        raise InputError(f"{error} Here that is per_run = true in [simulator].") from error


def ask(args: Namespace) -> None:
    """Issue trials, or list those that are out."""
    if args.pending:
        ledger = open_ledger(args.study, read_only=True)
        trials = [trial for trial in ledger.trials if trial.state == "pending"]
    else:
        with chatter_to_stderr():
            ledger, budget = _open_to_ask(args.study, args.device)
            trials = _issue(ledger, args.count, budget)
    inputs = ledger.settings.names
    if "trial" in map(str.casefold, inputs):
        note("An input is named 'trial': tell each trial by --trial, with its draws alone.")
    first, *last = beside(inputs, ["trial", "n", "seed"])
    rows = ([t.id, *t.params.values(), t.n, t.seed] for t in trials)
    print_table(args.json, [first, *inputs, *last], rows, inputs=ledger.settings.inputs)


def _open_to_ask(path: Path, device: str | None) -> tuple["Ledger", int | None]:
    if not is_config(path):
        return open_ledger(path, device), None
    file = Config.read(path)
    with chdir(file.folder), explained(path):
        return start_ledger(file, study_settings(file), device), file.content.get("n_iterations")


def _issue(ledger: "Ledger", count: int, budget: int | None) -> list[Trial]:
    """Up to `count` new trials, within the budget that `qfgp run` would keep to."""
    from qfgp._search.planner import Limits
    from qfgp._study.settings import check_batch

    check_batch(ledger.settings, count, budget)
    issued: list[Trial] = []
    try:
        while len(issued) < count:
            issued += ledger.propose(1, Limits(budget))
    except StudyFinished as reason:
        if not issued:
            raise
        note(f"Only {len(issued)} trials were left: {reason}")
    return issued
