"""What all commands share: start-up, usage errors, warnings and exit codes."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

import qfgp


def test_help_imports_nothing_slow():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "qfgp", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "predict" in done.stdout
    assert "qfgp._cli" in imported
    assert not imported & {"torch", "numpy", "pandas", "pyarrow"}


@pytest.mark.parametrize(
    "name", ["demo", "fit", "predict", "run", "ask", "tell", "status", "export", "report"]
)
def test_each_command_has_help(qfgp_command, name):
    assert "--json" in qfgp_command(name, "--help").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("pridect", "Did you mean 'predict'"),
        ("fit t.csv --ouptut y", "Did you mean '--output'"),
        ("predict m t.csv --levels 5,50", "5% is 0.05"),
        ("run s.toml --workers 0", "at least 1"),
        ("tell s.toml --failed why", "--trial ID with --failed"),
        ("fit absent.csv --output y", "Cannot read absent.csv"),
    ],
)
def test_usage_errors(qfgp_command, line, message):
    done = qfgp_command(*line.split(), code=2)
    assert message in done.err
    assert done.out == ""


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (qfgp.FitError("why"), 5),
        (OSError(28, "why"), 3),
        (UnicodeEncodeError("ascii", "étude.db", 0, 1, "why"), 2),
        (KeyError("why"), 1),
        (KeyboardInterrupt(), 130),
    ],
)
def test_exit_codes(qfgp_command, monkeypatch, error, code):
    def fail(args):
        raise error

    monkeypatch.setattr("qfgp._cli.show.status", fail)
    assert qfgp_command("status", "s.db", code=code).err.startswith("qfgp: ")
    if code != 130:
        with pytest.raises(type(error)):
            qfgp_command("status", "s.db", "--debug")


def test_only_libraries_warnings_are_hidden(qfgp_command, monkeypatch):
    def status(args):
        warnings.warn("ours", qfgp.QFGPWarning, stacklevel=1)
        warnings.warn("the user's", stacklevel=1)
        warnings.warn_explicit("a library's", UserWarning, np.__file__, 1)

    monkeypatch.setattr("qfgp._cli.show.status", status)
    said = qfgp_command("status", "s.db").err
    assert "qfgp: warning: ours" in said
    assert "the user's" in said
    assert "library" not in said
