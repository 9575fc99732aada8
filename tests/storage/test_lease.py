"""A driver's claim as another machine sees it, where locks do not tell the truth."""

import ctypes
import fcntl
import json
import os
import subprocess
import sys
import time

import pytest

from qfgp import QFGPWarning, StorageError
from qfgp._storage import claim, lease
from qfgp._storage.records import Storage, read_study


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL", 0.02)
    return Storage.create(tmp_path / "run.db", {}).path


def claim_of(path):
    return path.with_name("run.db-claim")


def move_to_another_node(monkeypatch):
    """As on GPFS, it sees no lock that the first node holds."""
    monkeypatch.setattr(lease, "this_machine", lambda: "node2")
    monkeypatch.setattr(claim, "_locked", lambda path: False)


def test_a_second_driver_is_refused_though_it_sees_no_lock(path, monkeypatch):
    with Storage.open(path).driving():
        move_to_another_node(monkeypatch)
        second = Storage.open(path)
        assert read_study(path).running
        with pytest.raises(StorageError, match="in use"), second.writing():
            pass
        with (
            pytest.warns(QFGPWarning, match="whether that driver is alive"),
            pytest.raises(StorageError, match="in use"),
            second.driving(),
        ):
            pass
    with second.driving():
        assert json.loads(claim_of(path).read_text()) == {"machine": "node2"}


def test_a_clock_that_is_ahead_takes_no_live_lease(path, monkeypatch):
    with Storage.open(path).driving():
        move_to_another_node(monkeypatch)
        monkeypatch.setattr(lease.Lease, "left", lambda self: -3600.0)
        monkeypatch.setattr(lease, "RENEWAL", 5.0)  # for the watcher's patience alone
        with (
            pytest.warns(QFGPWarning),
            pytest.raises(StorageError, match="in use"),
            Storage.open(path).driving(),
        ):
            pass


def test_the_lease_is_renewed_while_compiled_code_holds_every_thread(path):
    with Storage.open(path).driving():
        os.utime(claim_of(path), (1, 1))
        renewed = f'[ -n "$(find {claim_of(path)} -mtime -1)" ]'
        script = f"for i in $(seq 3000); do {renewed} && exit; sleep 0.02; done; exit 1"
        assert ctypes.PyDLL(None).system(script.encode()) == 0


@pytest.mark.parametrize("age", [3600, 0, -3600])
def test_a_dead_nodes_lock_does_not_block_the_study(path, monkeypatch, age):
    monkeypatch.setattr(lease, "TERM", 0.1)
    claim_of(path).write_text(json.dumps({"machine": "node1"}))
    os.utime(claim_of(path), (time.time() - age,) * 2)
    with claim_of(path).open("ab") as kept:  # as an NFSv3 server keeps it
        fcntl.flock(kept, fcntl.LOCK_EX)
        assert age < 3600 or not read_study(path).running
        store = Storage.open(path)
        with pytest.warns(QFGPWarning, match="driver on node1"), store.driving():
            assert read_study(path).driver.startswith(f"process {os.getpid()} ")
    assert not claim_of(path).exists()


def test_a_killed_driver_gives_its_lease_up_at_once(path, monkeypatch, recwarn):
    code = (
        "import os, sys; from qfgp._storage.records import Storage\n"
        "with Storage.open(sys.argv[1]).driving(): os.kill(os.getpid(), 9)"
    )
    # Standard error stays open until the guard has ended too.
    subprocess.run([sys.executable, "-c", code, path], stderr=subprocess.PIPE, timeout=60)
    move_to_another_node(monkeypatch)
    assert claim_of(path).exists()
    assert not read_study(path).running
    with Storage.open(path).driving():
        assert not recwarn


def test_a_driver_that_lost_its_lease_writes_nothing_more(path, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL", 600.0)  # as if its job were suspended
    monkeypatch.setattr(lease, "TERM", 0.0)
    first, second = Storage.open(path), Storage.open(path)
    (earlier := first.driving()).__enter__()
    move_to_another_node(monkeypatch)
    with pytest.warns(QFGPWarning), second.driving():
        with pytest.raises(StorageError, match="taken over"), first.writing() as change:
            change.update(stopped="by the first")
        earlier.__exit__(None, None, None)
        assert claim_of(path).exists()
        assert read_study(path).stopped is None
