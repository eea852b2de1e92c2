"""Ctrl-C stops the work with a KeyboardInterrupt, wherever it lands."""

import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

import zoo
from tests.faults import converted_ctrl_c, ctrl_c, dropped_ctrl_c
from tests.inference.test_nuts import SETTINGS, Normal
from tests.markets import small_market
from zoo._process import interruptible, uninterrupted
from zoo.cli import main
from zoo.sampling._nuts import run_nuts

DATA = small_market(quotes=False)
SHORT = {"random_seed": 1, "draws": 50, "tune": 30, "progressbar": False}
each_kind = pytest.mark.parametrize("press", [ctrl_c, dropped_ctrl_c, converted_ctrl_c])


@each_kind
@pytest.mark.parametrize("guard", [interruptible, uninterrupted])
def test_a_guard_raises_and_puts_the_handlers_back(guard, press):
    before = signal.getsignal(signal.SIGINT), sys.unraisablehook
    with pytest.raises(KeyboardInterrupt), interruptible(), guard():
        press()
    assert (signal.getsignal(signal.SIGINT), sys.unraisablehook) == before


def test_a_dropped_interrupt_does_not_wait_for_the_work_to_end():
    finished = []

    @interruptible()
    def work():
        dropped_ctrl_c()
        for _ in range(3000):
            time.sleep(0.01)
        finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        work()
    assert not finished


@pytest.mark.parametrize("guard", [interruptible, uninterrupted])
def test_a_program_s_own_handler_and_other_threads_are_left_alone(guard):
    seen = []
    usual = signal.signal(signal.SIGINT, lambda *_: seen.append(True))
    try:
        guard()(ctrl_c)()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert seen == [True]
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(guard()(lambda: 1)).result() == 1


def test_while_nuts_samples():
    calls = count()

    class Interrupted(Normal):
        def evaluate(self, point):
            if next(calls) == 2000:
                ctrl_c()
            return super().evaluate(point)

    with pytest.raises(KeyboardInterrupt) as caught:
        run_nuts(Interrupted(), random_seed=1, draws=10**6, **SETTINGS)
    assert caught.value.__context__ is None
    assert next(calls) < 10**6


def test_an_error_in_the_density_is_not_taken_for_an_interrupt():
    class Broken(Normal):
        def evaluate(self, point):
            raise ValueError("planted")

    with pytest.raises(RuntimeError, match=r"planted|initiali"):
        run_nuts(Broken(), random_seed=1, draws=10, **SETTINGS)


@pytest.mark.skipif(sys.platform != "linux", reason="only forks inherit the patch")
def test_while_metropolis_chains_run_in_processes(monkeypatch):
    parent, is_first = os.getpid(), multiprocessing.Semaphore(1)

    def endless(self, start, rng, report):
        if os.getpid() == parent:
            return one(self, start, rng, report)
        if is_first.acquire(False):
            os.kill(parent, signal.SIGINT)
        while True:
            time.sleep(0.01)
            report(50)

    one, children = zoo.steps.Chains.one, set(multiprocessing.active_children())
    monkeypatch.setattr(zoo.steps.Chains, "one", endless)
    with pytest.raises(KeyboardInterrupt):
        zoo.fit(zoo.black_scholes(DATA), sampler="metropolis", cores=2, **SHORT)
    assert set(multiprocessing.active_children()) <= children


STUDIES = {
    "fit_many": lambda: zoo.fit_many(dict.fromkeys("ab", zoo.black_scholes(DATA)), **SHORT),
    "rolling": lambda: zoo.rolling(zoo.black_scholes, DATA, 20, 2, **SHORT),
    "calibrate": lambda: zoo.calibrate(zoo.black_scholes, DATA, 10, **SHORT),
}


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_starts_no_further_fit(study, monkeypatch):
    started = []

    def sample(*_, **__):
        started.append(True)
        converted_ctrl_c()

    monkeypatch.setattr("nutpie.sample", sample)
    with pytest.raises(KeyboardInterrupt):
        STUDIES[study]()
    assert len(started) == 1


@each_kind
def test_while_compiling(press, monkeypatch):
    monkeypatch.setattr("zoo.backend._compiling.contents_of", lambda _: press() or 1 / 0)
    with pytest.raises(KeyboardInterrupt):
        zoo.fit(zoo.black_scholes(DATA), **SHORT)


@each_kind
def test_the_command_exits_with_130(press, monkeypatch, capsys):
    monkeypatch.setattr("zoo.cli._main.read_data", lambda _: press() or DATA)
    assert main(["check", "--example", "simulated"]) == 130
    assert capsys.readouterr().err == "\nsvzoo: interrupted\n"
