"""The classifier of where calls fail, against exact integration and known edges."""

import numpy as np
import torch
from scipy import stats

from qfgp._gp import classifier
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input

X = torch.from_numpy(np.random.default_rng(0).random((120, 2)))
ENCODING = Encoding.covering([Input("a"), Input("b")], X)


def test_it_agrees_with_importance_sampling_from_its_prior(monkeypatch):
    monkeypatch.setattr(classifier, "_PRIORS", ((1.0, 0.7, 2.0),))
    labels = X[:8].sum(1) < 1
    fitted = classifier.fit_classifier(ENCODING, X[:8], labels)
    U = ENCODING.scale(X[:14])
    K = classifier._covariance(ENCODING, fitted.prior, U, U)[0].numpy()
    chances = stats.norm.cdf(np.random.default_rng(0).multivariate_normal(np.zeros(14), K, 400_000))
    weights = np.where(labels, chances[:, :8], 1 - chances[:, :8]).prod(1)
    exact = weights @ chances[:, 8:] / weights.sum()
    np.testing.assert_allclose(stats.norm.cdf(fitted.scores(X[8:14])), exact, atol=0.02)


def test_an_edge_is_sharp_and_random_failures_have_none():
    test = torch.from_numpy(np.random.default_rng(1).random((500, 2)))
    for works in (lambda x: x.sum(1) < 1.1, lambda x: (x - 0.5).norm(dim=1) > 0.3):
        scores = classifier.fit_classifier(ENCODING, X, works(X)).scores(test)
        assert ((scores > 0) == works(test)).double().mean() > 0.94
    luck = torch.from_numpy(np.random.default_rng(2).random(120) > 0.2)
    chances = stats.norm.cdf(classifier.fit_classifier(ENCODING, X, luck).scores(test))
    assert 0.6 < chances.min() < chances.max() < 0.95
