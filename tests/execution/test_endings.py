"""SIGTERM ends a driver that makes its own calls, and nothing is left behind."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

from qfgp._execution import watchdog
from qfgp._execution.call import Call
from qfgp._execution.engines import open_engine
from qfgp._execution.signals import Stop

# A driver without a study, and so without torch. Each simulator notes a child of its own.
DRIVER = """
import ctypes, os, pathlib, subprocess, sys
from qfgp._execution import watchdog
from qfgp._execution.call import Call
from qfgp._execution.engines import open_engine
from qfgp._execution.signals import Stop
from qfgp.simulators import Command

def note(pid):
    pathlib.Path("new").write_text(str(pid))
    os.rename("new", "pid")

def waiting(x, n, seed):
    note((child := subprocess.Popen(["sleep", "600"], start_new_session=True)).pid)
    child.wait()

def compiled(x, n, seed):
    # This holds Python's lock, and like most compiled code goes on after a signal.
    ctypes.PyDLL(None).system(b"sleep 600 & echo $! > new; mv new pid; wait")

here = os.getcwd()
script = f"sleep 600 & echo $! > {here}/new; mv {here}/new {here}/pid; wait"
program = Command(["sh", "-c", script, "{a}"], ["a"])
simulator, workers = globals()[sys.argv[1]], int(sys.argv[2]) or None
watchdog.GRACE = 0.1 if simulator is compiled else 600
with Stop() as stop, open_engine(simulator, (), 0.0, None, workers, None, stop) as engine:
    engine.capacity()
    engine.put(Call(0, [0.0], 1, 0))
    while True:
        engine.wait()
        stop.check()
"""


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("simulator", "workers", "wrapped", "status"),
    [
        ("compiled", 0, False, -signal.SIGKILL),
        ("waiting", 0, False, 143),
        ("program", 0, True, 143),
        ("program", 1, True, 143),
    ],
)
def test_sigterm_leaves_no_process_and_no_folder(tmp_path, simulator, workers, wrapped, status):
    if wrapped and not shutil.which("timeout"):
        pytest.skip("needs GNU timeout, which signals its child and then the whole group")
    (scratch := tmp_path / "scratch").mkdir()
    command = ["timeout", "600"] * wrapped + [sys.executable, "-c", DRIVER, simulator, str(workers)]
    environment = os.environ | {"TMPDIR": str(scratch)}
    driver = subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=subprocess.PIPE)
    with driver:
        try:
            assert eventually((tmp_path / "pid").exists)
            family = psutil.Process(driver.pid).children(recursive=True)
            assert len(list(scratch.iterdir())) == (simulator == "program")
            driver.terminate()
            said = driver.communicate(timeout=60)[1]
        finally:
            driver.kill()
    assert driver.returncode == status
    assert (b"did not stop" in said) == (simulator == "compiled")
    assert int((tmp_path / "pid").read_text()) in [process.pid for process in family]
    assert eventually(lambda: not any(map(alive, family)) and not list(scratch.iterdir()))


def one_call(simulator):
    with Stop() as stop, open_engine(simulator, (), 0.0, None, None, None, stop) as engine:
        engine.put(Call(0, [0.0], 1, 0))
        engine.wait()
        return engine.arrived()[0][1].draws[""].tolist()


def test_a_simulator_may_end_its_own_forked_children(monkeypatch):
    monkeypatch.setattr(watchdog, "GRACE", 0.01)
    monkeypatch.setattr(watchdog, "_GUARD", watchdog._GUARD.replace("os.execv", "sys.exit(); "))

    def simulator(x, n, seed):
        (guard,) = set(psutil.Process().children()) - before
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[600])
        child.start()
        child.terminate()
        child.join()
        time.sleep(0.3)  # in which this guard would exit, where a real one kills the driver
        return [child.exitcode * alive(guard)]

    before = set(psutil.Process().children())
    assert one_call(simulator) == [-signal.SIGTERM]


def test_an_event_loop_still_hears_of_its_signals():
    heard, told = os.pipe()
    os.set_blocking(told, False)
    handler, before = signal.signal(signal.SIGUSR1, lambda *_: None), signal.set_wakeup_fd(told)

    def simulator(x, n, seed):
        signal.raise_signal(signal.SIGUSR1)
        return list(os.read(heard, 1))

    try:
        assert one_call(simulator) == [signal.SIGUSR1]
    finally:
        kept = signal.set_wakeup_fd(before)
        signal.signal(signal.SIGUSR1, handler)
        os.close(heard)
        os.close(told)
    assert kept == told
