"""Files of every released format open whole, and the scripts that made them resume them."""

import json
import runpy
import shutil
import sqlite3
from contextlib import closing, nullcontext
from dataclasses import dataclass, fields
from pathlib import Path
from types import SimpleNamespace

import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qfgp

HERE = Path(__file__).parent
scripts = SimpleNamespace(**runpy.run_path(str(HERE / "scripts.py")))
CONTENTS = json.loads((HERE / "format1" / "contents.json").read_text())
EMULATORS = [name for name in CONTENTS if name.endswith(".qfgp")]


def copy(name, folder):
    return Path(shutil.copy(HERE / "format1" / f"{name}.db", folder))


def version(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("name", scripts.STUDIES)
def test_a_study_opens_unchanged_and_its_script_resumes_it(name, tmp_path):
    path, expected = copy(name, tmp_path), CONTENTS[f"{name}.db"]
    before = path.read_bytes()
    assert scripts.study_contents(qfgp.Study.open(path)) == expected
    continuous = pytest.warns(qfgp.QFGPWarning, match="'on' as any number")
    with continuous if name == "bool-box" else nullcontext():
        study = scripts.study(name, path)
    # The script gives a continuous environment the tails that its file left out.
    assert ((path.read_bytes(), version(path)) == (before, 1)) != (name == "environment")

    searched = sum(trial.kind == "search" for trial in study.trials)
    result = study.run(scripts.simulator, searched + 1)
    found = scripts.study_contents(qfgp.Study.open(path))
    assert found[: len(expected) - 1] == expected[:-1]
    assert [row[:5] for row in found[: len(expected)]] == [row[:5] for row in expected]
    assert [row[5] for row in found[len(expected) - 1 :]] == ["complete"] * 2
    assert list(result.params) == list(result.names)
    assert version(path) == 3


def test_an_environment_without_its_tails_is_not_trusted_until_its_script_gives_them(tmp_path):
    path = copy("environment", tmp_path)
    assert any("leave out its tails" in one for one in qfgp.Study.open(path).result().cautions)
    other = qfgp.Box({"a": (0, 1)}, environment={"e": {0: 0.7, 2: 0.3}, "f": stats.norm(0, 0.6)})
    with pytest.raises(qfgp.InputError, match="other settings"):
        qfgp.Study(other, qfgp.Quantile(0.2), storage=path)
    scripts.study("environment", path)
    scripts.study("environment", path)
    assert not any("tails" in one for one in qfgp.Study.open(path).result().cautions)


@pytest.mark.parametrize("name", EMULATORS)
def test_an_emulator_gives_the_answers_it_gave_also_when_saved_again(name, tmp_path):
    first = qfgp.QuantileEmulator.load(HERE / "format1" / name)
    first.save(tmp_path / name)
    for emulator in (first, qfgp.QuantileEmulator.load(tmp_path / name)):
        about = [emulator.input_names, emulator.output_name, emulator.get_params()]
        assert json.loads(json.dumps(about)) == CONTENTS[name]["about"]
        found = scripts.emulator_answers(emulator)
        assert_allclose(found[:-2], CONTENTS[name]["answers"][:-2], rtol=1e-6, atol=1e-8)
        # The mean of a count is that of its rounded values, as its samples are.
        slack = 0.005 if name == "lattice.qfgp" else 1e-6
        assert_allclose(found[-2:], CONTENTS[name]["answers"][-2:], rtol=slack, atol=1e-8)


def test_a_new_option_does_not_stop_a_script_from_resuming(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Later(qfgp.Options):
        novelty: int = 3

    for module in ("resuming", "settings"):
        monkeypatch.setattr(f"qfgp._study.{module}.Options", Later)
    study = scripts.study("defaults", copy("defaults", tmp_path))
    assert fields(study._ledger.settings.options)[-1].name == "novelty"
    assert len(study.trials) == len(CONTENTS["defaults.db"])
