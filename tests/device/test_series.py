"""Whole runs on a GPU."""

import numpy as np

import qfgp


def test_series_and_joint_samples(gpu, tmp_path):
    block, tolerance = gpu
    x, rng = np.linspace(1, 3, 10), np.random.default_rng(0)
    counts = rng.poisson(x[:, None, None], (10, 6, 4))
    given = {
        "a": qfgp.Series(counts),
        "b": qfgp.Series(counts.cumsum(2)),
        "c": counts.sum(2) + x[:, None],
    }

    def work(device):
        qfgp.QuantileEmulator(device=device).fit(x, given).save(tmp_path / "m.qfgp")
        em = qfgp.QuantileEmulator.load(tmp_path / "m.qfgp", device)
        means = [own.mean() for own in em.sample([2], 400).values()]
        means += [np.mean(em["b / c"].interval([2], 0.5)), em["max(a)"].mean([2])[0]]
        return [*means, em["a"].validate().draw_coverage]

    expected = work("cpu")
    with block():
        # On a real GPU, rounding sends the networks' training along another path.
        np.testing.assert_allclose(work("cuda"), expected, rtol=100 * tolerance)
