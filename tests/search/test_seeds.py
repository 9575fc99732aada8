"""Common random numbers: who gets which seed, what is learnt of them, and what that gains."""

from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import qfgp
from qfgp._laws.pairing import learn_pairing, log_likelihood, orders_of
from qfgp._laws.seeding import Called, seeding_of
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._quantiles.noise import CurveNoise, slopes
from qfgp._spaces.space import domain_of

SQUARE, CPU = qfgp.Box({"a": (0, 1), "b": (0, 1)}), torch.device("cpu")
COMMON = qfgp.Options(common_seeds=True)


def truth(a, b):
    return -((a - 0.3) ** 2) - (b - 0.6) ** 2


def tilted(a, b, seed):
    """Each seed has its own level, and an optimum of its own."""
    level, first, second = np.random.default_rng(seed).normal(size=3)
    return truth(a, b) + level + 0.5 * (first * a + second * b)


def unrelated(a, b, seed):
    return truth(a, b) + np.random.default_rng([seed, int(1e9 * a)]).normal()


def design(function, objective=None, **more):
    sizes = {"n_initial": 20, "replications": 40, "n_iterations": 0} | more
    return qfgp.optimize(qfgp.per_run(function), SQUARE, objective or qfgp.Mean(), **sizes)


@pytest.fixture(scope="module")
def result():
    return qfgp.optimize(qfgp.per_run(tilted), SQUARE, qfgp.Mean(), max_draws=3000, n_iterations=34)


def test_single_runs_share_seeds_in_short_blocks_that_grow(result):
    blocks = Counter((trial.seed, trial.n) for trial in result.history)
    assert len(blocks) == len({trial.seed for trial in result.history})
    assert max(blocks.values()) == 5 and len(blocks) < 0.7 * len(result.history)
    assert sum(n for _, n in blocks) > 600
    assert result.history[-1].n > 2 * result.history[10].n
    assert len({(trial.seed, *trial.x) for trial in result.history}) == len(result.history)


def test_the_answer_is_not_that_of_a_few_seeds_and_is_confirmed_on_new_ones(result):
    assert truth(*result.x) > -0.003  # 30 seeds would give about -0.004, and no pairing less
    assert result.interval[0] < truth(*result.x) < result.interval[1]
    earlier, closing = result.history[:-7], result.history[-7:]
    assert sum(trial.params == result.params for trial in closing) >= 2 and result.trusted
    assert not {trial.seed for trial in closing} & {trial.seed for trial in earlier}


def test_a_study_learns_how_much_its_seeds_tie_the_inputs():
    tied, free = (design(one).emulator._law.pairing for one in (tilted, unrelated))
    assert free is None or free.correlation(torch.tensor([[0.3]]).double()).max() < 0.1
    for distance in (0.2, 0.6):  # the mean of the exact correlation over the square's pairs
        rng = np.random.default_rng(0)
        angle, first = rng.random(9999) * 2 * np.pi, rng.random((9999, 2))
        second = first + distance * np.c_[np.cos(angle), np.sin(angle)]
        u, v = (np.c_[np.ones(9999), 0.5 * x] for x in (first, second))
        exact = (u * v).sum(1) / np.linalg.norm(u, axis=1) / np.linalg.norm(v, axis=1)
        unlike = 1 - exact[(abs(second - 0.5) < 0.5).all(1)].mean()
        found = 1 - tied.of_orders(torch.ones(1)).correlation(torch.tensor([[distance]]).double())
        assert unlike / 1.7 < found < 1.7 * unlike


@pytest.mark.slow
def test_a_comparison_uses_the_pairing_and_covers_its_truth():
    today, widths, covered = {"a": 0.8, "b": 0.3}, {True: [], False: []}, 0
    for seed in range(8):
        for common in (True, False)[: 1 + (seed < 2)]:
            options = qfgp.Options(common_seeds=common)
            study = qfgp.Study(SQUARE, qfgp.Mean(), replications=40, seed=seed, options=options)
            best = study.run(qfgp.per_run(tilted), 0).params
            found = study.confirm(qfgp.per_run(tilted), 160, inputs=[best, today])
            low, high = found.compare(today).interval
            widths[common].append(high - low)
            covered += common and low <= truth(*found.x) - truth(**today) <= high
    assert covered >= 7
    assert np.median(widths[True]) < 0.5 * np.median(widths[False])


def test_many_small_calls_of_a_skewed_output_add_up_to_no_bias():
    def skewed(a, b, seed):
        return -np.random.default_rng([seed, int(1e9 * a)]).exponential() + a / 100

    found = design(skewed, n_initial=150, replications=10)
    assert found.value == pytest.approx(-1, abs=0.1)  # weighted by their own variances, -0.8


def test_a_shared_seed_with_adaptive_replication_means_common_ones():
    def simulator(x, n, seed):
        return truth(*x) + np.random.default_rng(seed).normal(size=n)

    sizes = {"replications": "adaptive", "max_draws": 2000, "n_iterations": 3}
    shared, common, plain = (
        qfgp.optimize(simulator, SQUARE, qfgp.Mean(), options=options, **sizes).history
        for options in (qfgp.Options(shared_seed=True), COMMON, None)
    )
    assert list(shared) == list(common)
    assert 2 < len({trial.seed for trial in common}) < 13 == len({trial.seed for trial in plain})


def test_a_paired_study_resumes_and_its_emulator_is_saved_whole(tmp_path):
    def script(path):
        return qfgp.Study(SQUARE, qfgp.Quantile(0.2), replications=20, storage=tmp_path / path)

    for iterations in (0, 2):
        script("cut.db").run(qfgp.per_run(tilted), iterations)
    resumed, whole = (script(path).run(qfgp.per_run(tilted), 4) for path in ("cut.db", "whole.db"))
    assert list(resumed.history) == list(whole.history)
    whole.emulator.save(tmp_path / "model.qfgp")
    loaded, X = qfgp.QuantileEmulator.load(tmp_path / "model.qfgp"), [[0.1, 0.9], whole.x.tolist()]
    for ask in (lambda em: em.interval(X, 0.2), lambda em: em.mean(X)):
        np.testing.assert_allclose(ask(loaded), ask(whole.emulator), rtol=1e-6)


def test_a_batch_on_one_seed_spreads_out():
    study = qfgp.Study(SQUARE, qfgp.Mean(), replications=30, options=COMMON)
    study.run(qfgp.per_run(tilted), 0)
    batch = study.ask_batch(4)
    same = [a.x - b.x for a in batch for b in batch if a.id < b.id and a.seed == b.seed]
    assert same and np.linalg.norm(same, axis=1).min() > 0.02


@pytest.mark.parametrize(
    ("options", "more", "words"),
    [
        ({"common_seeds": "yes"}, {}, "expected True or False"),
        ({"common_seeds": False, "shared_seed": True}, {}, "Leave one out"),
        ({"common_seeds": True}, {"method": "paper"}, "Use shared_seed=True"),
    ],
)
def test_options_that_cannot_hold_are_refused(options, more, words):
    with pytest.raises(qfgp.InputError, match=words):
        qfgp.Study(SQUARE, qfgp.Mean(), options=qfgp.Options(**options), **more)


@given(st.lists(st.sets(st.integers(1, 5), min_size=1), min_size=2, max_size=6))
def test_the_overlap_is_the_correlation_of_means_over_those_seeds(seeds):
    calls = [[Called(s, 3 + s, np.arange(3 + s) ** 2.0) for s in own] for own in seeds]
    found = seeding_of(calls, CPU)
    runs = np.array([[s in own for s in range(1, 6) for _ in range(3 + s)] for own in seeds], float)
    runs /= np.linalg.norm(runs, axis=1, keepdims=True)
    np.testing.assert_allclose(np.eye(len(runs)) if found is None else found.overlap, runs @ runs.T)


def test_a_mean_has_the_first_order_and_a_scale_the_second():
    grid = LevelGrid(default_levels(CPU))
    noise = CurveNoise(grid, slopes(grid.scores[None], grid), torch.zeros(1, dtype=torch.float64))
    weights = torch.stack([grid.weights, grid.weights * grid.scores])
    np.testing.assert_allclose(orders_of(noise, grid, weights), [1, 2], rtol=0.1)


@pytest.mark.parametrize("count", [2, 3, 6, 200])
def test_the_likelihood_of_a_correlation_is_fishers(count):
    true, seen = np.linspace(0, 0.99, 12)[:, None], np.array([-1, -0.3, 0.5, 0.98, 1])
    exact = (count - 1) / 2 * np.log1p(-(true**2)) - (count - 1.5) * np.log1p(-true * seen)
    exact += np.log(special.hyp2f1(0.5, 0.5, count - 0.5, (1 + true * seen) / 2))
    found = log_likelihood(*map(torch.from_numpy, (true, seen, np.array(float(count)))))
    assert_allclose(found, exact, atol=0.07)


@pytest.mark.parametrize("tie", [0.0, 0.9])
@pytest.mark.parametrize("count", [2, 3, 30])
def test_the_tie_is_learnt_from_calls_of_any_size(count, tie):
    rng = np.random.default_rng(count)
    luck = rng.normal(size=(60, 1, count)) * tie**0.5
    draws = luck + rng.normal(size=(60, 8, count)) * (1 - tie) ** 0.5
    calls = [[Called(seed, count, one)] for seed, block in enumerate(draws) for one in block]
    X = torch.from_numpy(rng.random((480, 2)))
    encoding = domain_of(qfgp.Box({"a": (0, 1), "b": (0, 1)})).encoding(X)
    pairing = learn_pairing(seeding_of(calls, X.device), encoding, X)
    found = pairing.correlation(X.new_tensor([[0.5]])) if pairing else 0
    assert abs(found - tie) < 0.07
