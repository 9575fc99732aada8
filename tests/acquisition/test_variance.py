"""The greedy reduction of variance, against conditioning on all the calls at once."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from qfgp._acquisition.variance import Pick, VarianceReduction

K, Z, C, N = 2, 5, 6, 4


class Problem:
    def __init__(self, seed, tied):
        rng = np.random.default_rng(seed)
        roots = rng.normal(size=(K, Z + C, Z + C)) / 3
        self.prior, self.weights = roots @ roots.transpose(0, 2, 1), rng.random((K, Z))
        self.draw, self.nugget = rng.uniform(0.5, 4, (K, C)), rng.random((K, 1)) * (not tied) / 3
        self.tie = np.full((K, C, C), rng.uniform(0.5, 0.99)) if tied else None

    def reduction(self, worth=None):
        across = self.prior[:, :Z, Z:] * self.weights[..., None] ** 0.5
        parts = (across, self.prior[:, Z:, Z:], self.draw, self.nugget, np.zeros(C))
        worth = np.ones(C) if worth is None else np.array(worth, float)
        tie = None if self.tie is None else torch.tensor(self.tie)
        return VarianceReduction(*map(torch.tensor, (*parts, worth)), tie)

    def loss(self, picks):
        rows, total = np.array([one.row for one in picks]), 0.0
        for k in range(K):
            own = self.draw[k, rows] / N
            noise = np.diag(own) + self.nugget[k] * (rows[:, None] == rows)
            for i in np.flatnonzero([one.paired for one in picks]):
                noise[i, i - 1] = noise[i - 1, i] = self.tie[k, 0, 0] * (own[i] * own[i - 1]) ** 0.5
            cross, seen = self.prior[k][:Z, Z + rows], self.prior[k][np.ix_(Z + rows, Z + rows)]
            left = self.prior[k, :Z, :Z] - cross @ np.linalg.solve(seen + noise, cross.T)
            total += self.weights[k] @ left.diagonal()
        return total


@given(st.integers(0, 10**6), st.booleans())
def test_each_call_is_the_best_given_those_before_it(seed, tied):
    problem = Problem(seed, tied)
    picks = problem.reduction().choose(7, N, C, repeats=True)
    assert len(picks) == 7
    for i, pick in enumerate(picks):
        options = [Pick(row, False) for row in range(C)]
        if tied and i and not picks[i - 1].paired:
            options += [Pick(row, True) for row in range(C) if row != picks[i - 1].row]
        best = min(problem.loss([*picks[:i], one]) for one in options)
        assert pick in options
        assert problem.loss(picks[: i + 1]) <= best * (1 + 1e-4)


def test_it_keeps_to_the_room_and_to_candidates_that_work():
    problem = Problem(0, False)
    assert len({one.row for one in problem.reduction().choose(20, N, 2, repeats=True)}) == 2
    once = problem.reduction([1, 0, 1, 1, 0, 1]).choose(20, N, C, repeats=False)
    assert sorted(one.row for one in once) == [0, 2, 3, 5]
