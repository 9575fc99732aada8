"""The emulator as a scikit-learn regressor."""

import pickle

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from qfgp import InputError, QuantileEmulator

RNG = np.random.default_rng(0)
X = RNG.random((24, 2))
DRAWS = np.sin(4 * X[:, :1]) + 0.2 * RNG.normal(size=(24, 50))

WORDING = "It raises a ValueError that names the cause, but not in scikit-learn's words."
LEFT_OUT = {
    "check_do_not_raise_errors_in_init_or_set_params": "A mistyped setting is refused at once.",
    "check_regressor_multioutput": "The columns of y are draws of one output, with one median.",
    "check_fit1d": "A vector is n values of one input.",
    "check_fit2d_predict1d": "A vector is one point.",
    "check_n_features_in_after_fitting": WORDING,
    "check_complex_data": WORDING,
    "check_estimators_empty_data_messages": WORDING,
    "check_fit2d_1sample": WORDING,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_scikit_learns_own_checks():
    emulator = QuantileEmulator(kernel="rbf", n_basis=1, levels=[0.25, 0.5, 0.75])
    results = check_estimator(emulator, expected_failed_checks=LEFT_OUT, on_fail=None)
    assert {
        r["check_name"]: str(r["exception"])[:300] for r in results if r["status"] == "failed"
    } == {}
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(LEFT_OUT)


@pytest.mark.parametrize("wrap", [lambda e: e, lambda e: make_pipeline(StandardScaler(), e)])
def test_named_scorers_give_true_scores_for_many_draws_per_input(wrap):
    scoring, folds = ["r2", "neg_mean_absolute_error"], KFold(2)
    found = cross_validate(wrap(QuantileEmulator()), X, DRAWS, scoring=scoring, cv=folds)
    for i, (train, test) in enumerate(folds.split(X)):
        median = wrap(QuantileEmulator()).fit(X[train], DRAWS[train]).predict(X[test])
        assert median.shape == (12,)
        each = [r2_score(column, median) for column in DRAWS[test].T]
        assert found["test_r2"][i] == pytest.approx(np.mean(each))
        miss = np.abs(DRAWS[test] - median[:, None]).mean()
        assert found["test_neg_mean_absolute_error"][i] == pytest.approx(-miss)


def test_a_grid_search_compares_real_scores():
    search = GridSearchCV(QuantileEmulator(), {"n_basis": [1, 2]}, scoring="r2", cv=2)
    assert (search.fit(X, y=DRAWS).cv_results_["mean_test_score"] > 0.8).all()
    assert search.n_features_in_ == 2


def test_the_draws_go_by_either_name():
    first, second = QuantileEmulator().fit(X, y=DRAWS), QuantileEmulator().fit(X, draws=DRAWS)
    assert first.score(X, y=DRAWS) == second.score(X, draws=DRAWS)


def test_an_emulator_that_is_not_fitted_says_so_in_both_languages():
    with pytest.raises(NotFittedError, match="not been fitted") as caught:
        QuantileEmulator().predict(X)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), InputError)
    assert not hasattr(QuantileEmulator(), "n_features_in_")
