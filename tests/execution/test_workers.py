"""Local worker processes and other people's executors."""

import atexit
import errno
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import qfgp
from qfgp import InputError, SimulatorError, Study
from qfgp._execution.workers import thread_share
from qfgp.simulators import Command

SPACE = qfgp.Grid({"a": range(10), "b": range(10)})


def make(**arguments):
    return Study(SPACE, qfgp.Quantile(0.4), **{"n_initial": 10, "replications": 30, **arguments})


def portable():
    """A simulator that a worker can load without importing this module, and so torch."""
    return lambda x, n, seed: np.random.default_rng(seed).normal(x.sum(), 1, n)


simulator = portable()


def check_whole(study):
    assert study.trials
    for trial in study.trials:
        assert study.draws(trial).tolist() == simulator(trial.x, trial.n, trial.seed).tolist()


def test_local_workers_share_the_cores_and_leave_nothing_behind(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)
    inner, before = portable(), set(psutil.Process().children(recursive=True))

    def noting(x, n, seed):
        (tmp_path / str(os.getpid())).write_text(os.environ["OMP_NUM_THREADS"])
        return inner(x, n, seed)

    study, threads = make(), set(threading.enumerate())
    study.run(noting, 3, workers=2)
    check_whole(study)
    assert sum(t.kind == "search" for t in study.trials) == 3
    assert [path.read_text() for path in tmp_path.iterdir()] == [str(thread_share(2))] * 2
    assert set(psutil.Process().children(recursive=True)) <= before
    assert set(threading.enumerate()) <= threads


def test_one_worker_gives_the_sequential_study():
    assert make().run(portable(), 2, workers=1).to_dict() == make().run(simulator, 2).to_dict()


def test_a_crash_or_a_hang_costs_only_its_own_trial(tmp_path):
    study, inner = make(), portable()
    always, once, hangs = (trial.seed for trial in study.ask_batch(3))

    def unruly(x, n, seed):
        if seed == always or (seed == once and not (tmp_path / "crashed").exists()):
            if seed == once:
                (tmp_path / "crashed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if seed == hangs:
            time.sleep(600)
        return inner(x, n, seed)

    study.run(unruly, 0, workers=2, timeout=1.5)
    reasons = {t.id: t.reason for t in study.trials if t.state != "complete"}
    assert reasons.keys() == {0, 2}
    assert "signal 9" in reasons[0]
    assert "timed out after 1.5 s" in reasons[2]


@pytest.mark.parametrize("how", [{}, {"workers": 1}, {"workers": 2, "timeout": 60}])
@pytest.mark.parametrize("once", [False, True])
def test_a_forked_child_ends_with_its_call(tmp_path, how, once):
    def forking(a, b, seed):
        if not (child := os.fork()):
            return [lambda: sys.exit(3), lambda: 1 / 0, lambda: -1.0][int(a) % 3]()
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        with open(tmp_path / "runs", "a") as file:
            file.write(".")
        return 1000 * status + 10 * a + b

    def whole(x, n, seed):
        return [forking(*x, seed) for _ in range(n)]

    study = make(n_initial=6, replications=2)
    with pytest.warns(qfgp.QFGPWarning, match="identical"):
        study.run(qfgp.per_run(forking) if once else whole, 0, **how)
    for trial in study.trials:
        a, b = trial.params.values()
        assert study.draws(trial).tolist() == [1000 * (3, 1, 0)[a % 3] + 10 * a + b] * 2
    assert (tmp_path / "runs").read_text() == "." * 12


def test_a_child_that_a_callback_forks_does_not_go_on_as_the_study(tmp_path):
    statuses = []

    def forking(study, trial):
        if child := os.fork():
            statuses.append(os.waitpid(child, 0)[1])

    study = make(storage=tmp_path / "run.db", n_initial=4)
    study.run(simulator, 0, callback=forking)
    assert statuses == [0] * 4
    check_whole(study)


def test_a_reply_that_names_another_call_is_not_stored(tmp_path):
    study, inner = make(n_initial=4), portable()

    def replying_twice(x, n, seed):
        if not (tmp_path / "done").exists():
            (tmp_path / "done").touch()
            worker = sys._getframe(2).f_locals
            stray = sys.modules["qfgp._execution.call"].Outcome({"": np.zeros(n)})
            worker["driver"].send((worker["number"] - 1, os.getpid(), stray))
        return inner(x, n, seed)

    study.run(replying_twice, 0, workers=1)
    check_whole(study)


@pytest.mark.parametrize("once", [False, True])
def test_a_simulator_on_a_full_disk_spends_no_trial(once):
    def full(*arguments, **inputs):
        raise OSError(errno.ENOSPC, "No space left on device", "/scratch/out")

    study = make()
    with pytest.raises(SimulatorError, match=r"(?s)could not run trial 0.*/scratch/out"):
        study.run(qfgp.per_run(full) if once else full, 0)
    assert [trial.state for trial in study.trials] == ["pending"]


def test_a_worker_that_cannot_start_spends_no_trial(monkeypatch):
    study = make()
    monkeypatch.setattr(sys, "executable", "/no/such/python")
    with pytest.raises(SimulatorError, match=r"could not be started.*/no/such/python"):
        study.run(portable(), 0, workers=1)
    assert [trial.state for trial in study.trials] == ["pending"]


def test_a_timeout_inside_an_executor():
    study, inner = make(n_initial=6), portable()
    hangs = study.ask().seed
    with ThreadPoolExecutor(2) as pool:
        study.run(lambda *a: time.sleep(600) if a[2] == hangs else inner(*a), 0, pool, timeout=1.5)
    assert [t.id for t in study.trials if t.state != "complete"] == [0]
    assert "timed out" in study.trials[0].reason


def test_a_program_ended_from_outside_is_run_again(tmp_path):
    script = f'if mkdir {tmp_path}/once; then kill -TERM $$; fi; seq "$1" $(($1 + 29))'
    study = make()
    study.run(Command(["sh", "-c", script, "sh", "{a}", "{b}"], SPACE.names), 0)
    assert [study.draws(t)[0] for t in study.trials] == [t.x[0] for t in study.trials]


def test_a_simulator_from_a_module_that_workers_cannot_import(monkeypatch):
    module = type(sys)("loaded_by_path")
    exec("def simulate(x, n, seed): return [x[0] + i for i in range(n)]", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    assert {t.state for t in make().run(module.simulate, 0, workers=1).history} == {"complete"}


def test_a_simulator_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        make().run(lambda x, n, seed: lock, 0, workers=2)


@pytest.mark.parametrize(("size", "workers"), [(3, None), (8, 3)])
def test_an_executor_is_kept_full_and_no_fuller(size, workers):
    together, lock, counts = threading.Barrier(3), threading.Lock(), [0]

    def meeting(x, n, seed):
        with lock:
            counts.append(counts[-1] + 1)
            first = len(counts) <= 4
        if first:
            together.wait(60)
        time.sleep(0.01)
        with lock:
            counts.append(counts[-1] - 1)
        return simulator(x, n, seed)

    study = make()
    with ThreadPoolExecutor(size) as pool:
        study.run(meeting, 3, pool, workers=workers)
        assert pool.submit(int).result() == 0
    assert max(counts) == 3
    check_whole(study)


def test_a_freed_worker_gets_a_trial_while_the_driver_plans(monkeypatch):
    study, planning, started = make(), threading.Event(), threading.Event()
    study.ask_batch(4)
    propose, order, waited = study._ledger.planner.propose, [t.seed for t in study.trials], []

    def slow_plan(*arguments):
        if not planning.is_set():
            planning.set()
            waited.append(started.wait(30))
        return propose(*arguments)

    def blocking(x, n, seed):
        if seed == order[3]:
            started.set()
        elif seed != order[0]:
            planning.wait(30)
        return simulator(x, n, seed)

    monkeypatch.setattr(study._ledger.planner, "propose", slow_plan)
    with ThreadPoolExecutor(2) as pool:
        study.run(blocking, 0, pool)
    assert waited == [True]


def test_quick_failures_do_not_stop_a_study_whose_slow_calls_succeed():
    study, failed = make(n_initial=16), threading.Semaphore(0)
    slow = study.ask().seed
    bad = {t.seed for t in study.ask_batch(7)}

    def uneven(x, n, seed):
        if seed in bad:
            failed.release()
            raise ValueError
        if seed == slow:
            assert all(failed.acquire(timeout=60) for _ in bad)
        return simulator(x, n, seed)

    with ThreadPoolExecutor(2) as pool:
        study.run(uneven, 0, pool)
    assert {t.seed for t in study.trials if t.state != "complete"} == bad


class Twice(Executor):
    """Runs every task twice, at once, and tells no size."""

    def submit(self, fn, /, *args):
        future = Future()
        fn(*args)
        future.set_result(fn(*args))
        return future


def test_an_executor_that_runs_tasks_twice_doubles_nothing():
    study = make()
    with pytest.raises(InputError, match="size cannot be found"):
        study.run(simulator, 0, Twice())
    assert len(study.run(simulator, 0, Twice(), workers=1).history) == 10
    check_whole(study)


def test_results_that_came_with_a_signal_are_stored():
    study, calls = make(), []

    def last_words(x, n, seed):
        calls.append(seed)
        if len(calls) == 5:
            signal.raise_signal(signal.SIGTERM)
        return simulator(x, n, seed)

    with pytest.raises(SystemExit, match="143"):
        study.run(last_words, 5, Twice(), workers=1)
    assert [t.state for t in study.trials] == ["complete"] * 3


def test_a_broken_pool_leaves_its_trials_pending():
    study = make()
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(1, context, initializer=os._exit, initargs=(1,))
    with pool, pytest.raises(SimulatorError, match="executor has stopped working"):
        study.run(Command(["true", "{a}", "{b}"], SPACE.names), 0, pool)
    assert [t.state for t in study.trials] == ["pending"]
    study.run(simulator, 0)
    check_whole(study)


def test_a_standard_process_pool():
    study, context = make(), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context) as pool:
        study.run(Command(["sh", "-c", "seq {a} $(({a} + 29))", "{b}"], SPACE.names), 0, pool)
        with pytest.raises(SimulatorError, match="pickle"):
            make().run(portable(), 0, pool)
    assert [study.draws(t)[0] for t in study.trials] == [t.x[0] for t in study.trials]


def test_idle_workers_exit_in_good_order(tmp_path):
    def tidy(x, n, seed):
        atexit.register((tmp_path / "exited").touch)
        return np.arange(n) + x[0]

    make().run(tidy, 0, workers=1)
    assert (tmp_path / "exited").exists()


def test_a_signal_ends_busy_workers_and_keeps_what_they_finished():
    study, inner, driver = make(), portable(), os.getpid()
    last, before = study.ask_batch(4)[-1].seed, set(psutil.Process().children(recursive=True))

    def stuck(x, n, seed):
        if seed == last:
            os.kill(driver, signal.SIGTERM)
            time.sleep(600)
        return inner(x, n, seed)

    with pytest.raises(SystemExit):
        study.run(stuck, 5, workers=1)
    assert [t.state for t in study.trials] == ["complete"] * 3 + ["pending"]
    assert set(psutil.Process().children(recursive=True)) <= before
