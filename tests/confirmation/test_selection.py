"""The runs decide, however wrong the proposal is."""

import numpy as np
import pytest

import qfgp
from qfgp._confirmation.plans import Plans
from qfgp._confirmation.runs import Runs
from qfgp._confirmation.selection import Proposal, Selection, undominated
from qfgp._goals.goal import Goal
from qfgp._optimum.surrogate import loss_of
from qfgp._storage.trial import Trial

rng_of = np.random.default_rng
MEAN = Goal.create(qfgp.Mean(), "maximize")


def trials_of(calls, kinds=None):
    """From each call's input and draws; every call has its own seed."""
    return [
        Trial(i, np.array(x, float, ndmin=1), len(y), i, kind, "complete", _outputs=("",))
        for i, ((x, y), kind) in enumerate(
            zip(calls, kinds or ["search"] * len(calls), strict=True)
        )
    ]


def runs_of(calls, kinds=None):
    return Runs(lambda id: {"": np.asarray(calls[id][1], float)}).after(trials_of(calls, kinds))


def selection_of(calls, goal=MEAN, **more):
    """The inputs are proposed in the order of their first calls, each as surely feasible."""
    runs = runs_of(calls)
    inputs, m = list(runs.calls), len(runs.calls)
    values = -np.arange(m)[:, None] * np.full(len(goal.objectives), 1e-9)
    return Selection(goal, runs, Proposal(inputs, values, np.ones(m, bool), np.ones(m), 1), **more)


@pytest.mark.parametrize("n", [3, 30])
def test_a_proposal_that_its_own_runs_show_to_be_terrible_is_not_the_answer(n):
    rng = rng_of(0)
    calls = [(0, rng.normal(-1e6, 3e4, n)), *((x, rng.normal(-x, 0.3, n)) for x in range(1, 9))]
    assert selection_of(calls).leader == (1,)


def test_among_many_equal_inputs_luck_seldom_overrules_the_proposal():
    changed = [
        selection_of(list(enumerate(rng_of(seed).normal(size=(30, 20))))).leader != (0,)
        for seed in range(40)
    ]
    assert sum(changed) <= 2


def test_a_sample_that_missed_a_rare_loss_allows_for_it():
    draws = rng_of(0).normal(size=(10, 200))
    draws[1:, 0] -= 200
    low, high = runs_of(list(enumerate(draws))).estimate((0,), qfgp.Mean()).interval()
    assert low < -1 and high < 0.3


def test_the_best_of_many_equal_inputs_has_an_interval_that_holds():
    covered = 0
    for seed in range(60):
        draws = rng_of(seed).normal(size=(20, 50))
        found = selection_of(list(enumerate(draws[np.argsort(-draws.mean(1))])))
        tail = 0.05 / (1 + found.comparisons(found.leader))
        covered += found.estimates(found.leader)[0].bound(-1, tail) <= 0
    assert covered >= 55  # without the correction, about 36


def test_looking_again_and_again_seldom_confirms_an_input_on_its_limit():
    goal = Goal.create(qfgp.Mean(), "maximize", qfgp.Constraint(qfgp.Mean(), at_most=0))
    fooled, naively = 0, 0
    for seed in range(300):
        draws = rng_of(seed).normal(size=(8, 100))
        looks = [selection_of([(0, y) for y in draws[: k + 1]], goal, looks=k) for k in range(8)]
        fooled += any(one.chance((0,)) >= one.sure() for one in looks)
        naively += any(one.chance((0,)) >= 0.95 for one in looks)
    assert fooled / 300 < 0.085 and naively / 300 > 0.12


def test_a_call_that_repeats_another_counts_once_unless_luck_can_explain_it():
    y = rng_of(0).normal(size=40)
    same, zeros = (runs_of([(0, one), (0, one[:30])]) for one in (y, 1.0 * (y > 2)))
    assert same.ignores_seed and same.count((0,)) == 40
    assert not zeros.ignores_seed and zeros.count((0,)) == 70


def test_the_front_is_what_no_other_row_dominates():
    values = rng_of(0).integers(6, size=(60, 3))
    beaten = [any((b >= a).all() and (b > a).any() for b in values) for a in values]
    assert undominated(values).tolist() == [not one for one in beaten]


@pytest.mark.parametrize("gathered", [0, 40])
@pytest.mark.parametrize(("lead", "vague"), [(2.0, True), (50.0, False)])
def test_rare_losses_are_weighed_against_the_design_however_the_search_gathers(
    gathered, lead, vague
):
    """The answer's mean may be worse by about 5, and the design's inputs are worse by `lead`."""
    means = np.r_[0.0, np.full(gathered, -0.01), np.full(5, -lead)]
    draws = means[:, None] + rng_of(0).normal(size=100) * 0.01 - 100 * np.eye(100)[0]
    kinds = ["search"] * (1 + gathered) + ["initial"] * 5
    runs, sure = runs_of(list(enumerate(draws)), kinds), np.ones(len(means))
    proposal = Proposal(list(runs.calls), draws.mean(1)[:, None], sure > 0, sure, 1)
    assert (Selection(MEAN, runs, proposal).imprecision((0,)) > 1) == vague


def runs_of_kinds(calls):
    """From each call's kind and input. Its draws lie closely round the input's first value."""
    kinds = [kind for kind, _ in calls]
    made = [(x, x[0] + np.array([-0.1, 0.1]) * (i + 1)) for i, (_, x) in enumerate(calls)]
    return runs_of(made, kinds), trials_of(made, kinds)


def test_the_design_is_the_inputs_and_plans_that_were_first_run_unchosen():
    runs, trials = runs_of_kinds(
        [
            ("added", (0, 5)),
            ("initial", (1, 5)),
            ("initial", (1, 6)),
            ("search", (2, 5)),
            ("confirm", (3, 5)),
            ("search", (1, 5)),
            ("added", (2, 5)),
        ]
    )
    assert runs.design == [(0, 5), (1, 5), (1, 6)]
    assert Plans(runs, trials, width=1).design == [(0,), (1,)]


@pytest.mark.parametrize("kind", ["search", "confirm"])
def test_the_cost_of_breaking_a_constraint_ignores_inputs_that_were_chosen(kind):
    design = [("initial", (x,)) for x in range(11)]
    runs, _ = runs_of_kinds([*design, *((kind, (x,)) for x in range(100, 110))])
    assert loss_of(runs, qfgp.Mean(), 1.0) == pytest.approx(0.5 * (9 - 5) / 1.28)


@pytest.mark.parametrize(("left", "leader"), [(0, 1), (11, 1), (12, 0)])
def test_a_finalist_leads_only_while_the_runs_that_are_left_can_measure_it(left, leader):
    """A mean takes 17 runs, so the first input lacks 12."""
    calls = [(0, np.linspace(-1, 1, 5)), (1, np.linspace(-1, 1, 17))]
    assert selection_of(calls, finalists=[(0,), (1,)], left=left).leader == (leader,)
