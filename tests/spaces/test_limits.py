"""`subject_to`: reading limits, and designs and moves that keep to them."""

from itertools import islice, product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qfgp
from qfgp._spaces.plain import space_from_dict, space_to_dict
from qfgp._spaces.space import domain_of


def total(count, axis, relation, kind=qfgp.Box):
    names = [f"x{j}" for j in range(count)]
    return kind(dict.fromkeys(names, axis), subject_to=[" + ".join(names) + relation])


def design(space, count, kind="space-filling"):
    return torch.stack(list(islice(domain_of(space).design(0, kind), count))).numpy()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a + 2*b <= 20", [[1, 2, 0, 20, 0]]),
        ("2*(a - b/4) ≥ 1e0 - `c d`", [[-1, 0.25, -0.5, -0.5, 0]]),
        ("-a == -b*3 + 1", [[1, -3, 0, -1, 1]]),
        ("1 <= a + b <= 5", [[-1, -1, 0, -1, 0], [1, 1, 0, 5, 0]]),
    ],
)
def test_limits_are_read_and_stored(text, rows):
    space = qfgp.Box({"a": (0, 9), "b": (0, 9), "c d": [False, True]}, subject_to=text)
    assert space_from_dict(space_to_dict(domain_of(space)), None).limits.canonical() == rows


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (["a*b <= 3"], "not linear.*where="),
        (["a**2 <= 3"], "not linear"),
        (["1/a <= 3"], "not linear"),
        (["print(a) <= 3"], "not linear"),
        (["a < 3"], "'a <= b - 1'"),
        (["a = 3"], "cannot be read"),
        (["2a <= 3"], "cannot be read"),
        (["a + b"], "not one comparison"),
        (["aa <= 3"], "Did you mean 'a'"),
        (["rule <= 1"], "a category"),
        (["a - a <= 1"], "depends on no input"),
        (["a <= 1e999"], "infinite"),
        ([lambda X: X], "A function goes in where="),
        (["a <= 4", "a + b >= 30", "b >= 1"], r"meets 'a \+ b >= 30'\. Loosen"),
        (["a <= b - 1", "a >= 0", "a >= b"], "'a <= b - 1' and 'a >= b' together"),
        (["2*a + 4*b == 7"], "No point"),
    ],
)
def test_bad_limits_are_named_at_once(limits, words):
    with pytest.raises(qfgp.InputError, match=words):
        qfgp.Box({"a": range(9), "b": range(9), "rule": ["x", "y"]}, subject_to=limits)


@pytest.mark.parametrize(
    ("count", "axis", "relation"),
    [
        (10, range(1, 16), " <= 20"),
        (12, range(1, 16), " <= 20"),
        (12, (0, 1), " == 1"),
        (24, range(21), " == 20"),
        (4, qfgp.Log(1e-4, 1), " <= 0.5"),
        (6, [0, 0.1, 0.25, 0.5], " == 1"),
    ],
)
def test_tight_limits_give_a_full_design(count, axis, relation):
    space = total(count, axis, relation)
    X, bound = design(space, 50), float(relation.split()[1])
    assert len(np.unique(X, axis=0)) == 50
    assert domain_of(space).snap(torch.tensor(X))[1].all()
    assert (abs(X.sum(1) - bound) < 1e-12 if "==" in relation else X.sum(1) <= bound).all()
    assert (np.ptp(X, axis=0) > 0).all()


def test_shares_are_drawn_evenly_from_the_simplex():
    X = design(total(12, (0, 1), " == 1"), 500, "random")
    assert stats.kstest(X.ravel(), stats.beta(1, 11).cdf).statistic < 0.03


def test_a_logarithmic_input_under_a_limit_covers_its_decades():
    X = design(total(2, qfgp.Log(1e-6, 1), " <= 1"), 300, "random")
    assert stats.kstest(np.log10(X[:, 0]), stats.uniform(-6, 6).cdf).statistic < 0.1


WEIGHTS = st.lists(st.integers(-3, 3), min_size=3, max_size=3).filter(any)


@given(st.lists(st.tuples(WEIGHTS, st.sampled_from(["<=", ">=", "=="])), min_size=1, max_size=2))
def test_a_design_finds_exactly_the_points_that_enumeration_does(rows):
    axes = {"a": range(4), "b": [0, 1, 3], "c": range(0, 6, 2)}
    texts = [f"{a}*a + {b}*b + {c}*c {sign} 3" for (a, b, c), sign in rows]
    named = (dict(zip(axes, x, strict=True)) for x in product(*axes.values()))
    expected = {tuple(x.values()) for x in named if all(eval(text, {}, x) for text in texts)}
    if not expected:
        with pytest.raises(qfgp.InputError, match="No point"):
            qfgp.Grid(axes, subject_to=texts)
        return
    space = qfgp.Grid(axes, subject_to=texts)
    assert set(map(tuple, design(space, 99).tolist())) == expected
    walked = domain_of(space).region.sample(50, np.random.default_rng(0))
    assert domain_of(space).limits.allows(torch.tensor(walked)).all()


def test_candidates_drop_the_rows_that_break_a_limit():
    space = qfgp.Candidates([[1, 2], [3, 4], [0, 1]], subject_to=["x1 + x2 <= 3"])
    assert sorted(design(space, 9).tolist()) == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("space", "best"),
    [
        (lambda: total(5, (0, 1), " == 1"), [0.4, 0.3, 0.2, 0.1, 0]),
        (lambda: total(8, range(13), " == 12", qfgp.Grid), [4, 3, 2, 1, 1, 1, 0, 0]),
        (lambda: total(3, range(30), " <= 12", qfgp.Grid), [7, 4, 1]),
    ],
)
def test_the_search_keeps_to_the_limits_and_finds_the_best_point_on_them(space, best):
    space, scale = space(), sum(best)

    def bowl(x, n, seed):  # its free optimum lies beyond the limit
        return np.random.default_rng(seed).normal(-(((x - best) / scale - 0.1) ** 2).sum(), 0.01, n)

    result = qfgp.optimize(bowl, space, qfgp.Mean(), n_iterations=12)
    assert (
        domain_of(space)
        .snap(torch.tensor(np.array([trial.x for trial in result.history])))[1]
        .all()
    )
    assert abs(result.x - best).max() <= 0.09 * scale
