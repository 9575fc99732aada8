import json
import os
import sys
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from qfgp._cli import main

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def qfgp_command(tmp_path, monkeypatch, capfd):
    """Run the command in this process, in an empty folder, and check its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*words, code=0):
        try:
            found = main([str(word) for word in words])
        except SystemExit as stop:
            found = stop.code
        out, err = capfd.readouterr()
        assert found == code, err
        assert "Traceback" not in err or code == 4  # a simulator's own is shown
        return SimpleNamespace(out=out, err=err, json=lambda: json.loads(out))

    yield run
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]
