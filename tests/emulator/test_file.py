"""The model file: round trips, damage, and the released format."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qfgp import QuantileEmulator, StorageError

RELEASED = Path(__file__).parents[1] / "released" / "format1" / "emulator-v1.qfgp"


@pytest.mark.parametrize(
    ("law", "options"),
    [
        ("poisson", {"bounds": (0, None), "kernel": "matern32"}),
        ("zero-inflated", {"n_basis": 2, "levels": [0.1, 0.3, 0.5, 0.9]}),
        ("bounded", {"method": "paper", "nonnegative": True, "tolerance": 0.05}),
    ],
)
def test_a_saved_emulator_answers_the_same(make, tmp_path, law, options):
    case, path = make(law, 12, 100), tmp_path / "model.qfgp"
    first = QuantileEmulator(**options).fit(pd.DataFrame(case.X, columns=["å", "b"]), case.draws)
    first.output_name = "cost"
    first.save(path)
    second = QuantileEmulator.load(path)
    assert second.get_params() == first.get_params()
    assert (second.input_names, second.output_name) == (("å", "b"), "cost")
    assert_allclose(*(e.interval(case.test, [0.2, 0.9]) for e in (first, second)), atol=1e-9)
    assert second.validate().to_dict() == pytest.approx(first.validate().to_dict())
    assert list(tmp_path.iterdir()) == [path]
    with np.load(path, allow_pickle=False) as archive:
        json.loads(archive["header"].tobytes(), parse_constant=pytest.fail)


def test_a_file_of_format_1_gives_the_answers_it_gave():
    emulator = QuantileEmulator.load(RELEASED)
    point = pd.DataFrame({"age": [0.7], "load": [0.3]})
    assert (emulator.input_names, emulator.output_name) == (("load", "age"), "npv")
    assert_allclose(emulator.quantile(point, [0.1, 0.5])[0], [0.99322528, 1.53337516], rtol=1e-6)
    assert_allclose(np.ravel(emulator.interval(point, 0.5)), [1.31097785, 1.75577248], rtol=1e-6)


def test_damage_is_refused_or_harmless(tmp_path):
    whole, path = RELEASED.read_bytes(), tmp_path / "model.qfgp"
    expected, refused = QuantileEmulator.load(RELEASED).predict([0.3, 0.7]), 0
    places = range(0, len(whole), len(whole) // 100)
    for place in places:
        path.write_bytes(whole[:place])
        with pytest.raises(StorageError, match="damaged"):
            QuantileEmulator.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert QuantileEmulator.load(path).predict([0.3, 0.7]) == expected
        except StorageError:
            refused += 1
    assert refused > len(places) / 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda header, arrays: header.update(version=99), "newer release"),
        (lambda header, arrays: header.update(format="other"), "not a qfgp model"),
        (lambda header, arrays: header.update(kernel="cubic"), "damaged"),
        (lambda header, arrays: header.update(support=None), "damaged"),
        (lambda header, arrays: header["about"].update(names=["one"]), "damaged"),
        (lambda header, arrays: arrays.pop("kriging.y"), "damaged"),
        (lambda header, arrays: arrays["kriging.y"].fill(np.nan), "NaN"),
        (lambda header, arrays: arrays.update({"kriging.signal": np.ones(9)}), "shape"),
        (lambda header, arrays: arrays.update({"kriging.y": np.array([{}])}), "damaged"),
    ],
)
def test_a_file_that_is_not_this_format_is_refused(tmp_path, change, words):
    with np.load(RELEASED) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    change(header, arrays)
    np.savez(tmp_path / "m.npz", header=np.frombuffer(json.dumps(header).encode(), "u1"), **arrays)
    with pytest.raises(StorageError, match=words):
        QuantileEmulator.load(tmp_path / "m.npz")


def test_paths_that_cannot_be_used(fitted, tmp_path):
    with pytest.raises(StorageError, match="Cannot read"):
        QuantileEmulator.load(tmp_path / "absent.qfgp")
    (tmp_path / "folder").mkdir()
    for path in (tmp_path / "absent" / "model.qfgp", tmp_path / "folder"):
        with pytest.raises(StorageError, match="Cannot write"):
            fitted.save(path)
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]
