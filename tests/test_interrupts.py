"""An interrupt must get through a kernel that calls back into Python."""

import gc
import signal
import sys
import time

import numpy as np
import pytest

import xpoptim as xo
from xpoptim._compile.routines.along_points import PIECE
from xpoptim._solve.kernels.callbacks import Callbacks


@pytest.fixture(autouse=True)
def _default_route(monkeypatch):
    monkeypatch.delenv("XPOPTIM_FUSE", raising=False)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def served_fit():
    t, calls = np.linspace(0, 4, 30), []
    return xo.curve_fit(lambda *a: calls.append(0) or decay(*a), t, decay(t, 3, 1), [1, 2])


def fit_in_pieces():
    t = np.linspace(0, 4, PIECE + 100)
    return xo.curve_fit(decay, t, decay(t, 3, 1), [1, 2], jit=True, keep_fun=False)


@pytest.mark.parametrize(
    ("fit", "error"),
    [
        (served_fit, KeyboardInterrupt),
        (served_fit, TimeoutError),
        pytest.param(fit_in_pieces, KeyboardInterrupt, marks=pytest.mark.slow),
    ],
)
def test_an_interrupt_on_entering_any_callback_is_raised(fit, error):
    """A profiler raises it where a signal's handler would: before the callback's first line."""
    hook, entered, nth = sys.unraisablehook, 0, 0
    assert fit().success

    def interrupt(frame, event, _):
        nonlocal entered
        if event == "call" and frame.f_code is Callbacks._serve.__code__:
            entered += 1
            if entered == nth:
                raise error

    while entered >= nth and nth < 16:
        entered, nth, caught = 0, nth + 1, None
        sys.setprofile(interrupt)
        try:
            fit()
        except error as raised:
            caught = raised
        finally:
            sys.setprofile(None)
        assert (caught is not None) == (entered >= nth) and sys.unraisablehook is hook
        partial = getattr(caught, "partial_result", None)
        assert partial is None or not partial.success or np.allclose(partial.x, [3, 1])
    assert nth > 5


def test_other_unraisable_errors_still_reach_their_hook(monkeypatch):
    class Faulty:
        def __del__(self):
            raise ValueError

    t, made, reports = np.linspace(0, 4, 30), [], []
    monkeypatch.setattr(sys, "unraisablehook", reports.append)

    def model(*arguments):
        made.append(bool(Faulty()))
        return decay(*arguments)

    assert xo.curve_fit(model, t, decay(t, 3, 1), [1, 2]).success
    assert len(reports) == len(made)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer's signal")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_real_signals_are_not_lost():
    served_fit()
    lost, before = 0, signal.signal(signal.SIGALRM, signal.default_int_handler)
    gc.disable()  # as Python itself drops one that arrives in another library's finaliser
    try:
        for delay in np.random.default_rng(0).uniform(0.0005, 0.005, 700):
            try:
                signal.setitimer(signal.ITIMER_REAL, delay)
                while signal.getitimer(signal.ITIMER_REAL)[0]:
                    served_fit()
                served_fit()
                time.sleep(0.1)  # for one that is only late, on a busy machine
                lost += 1
            except KeyboardInterrupt:
                pass
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
        gc.enable()
    assert lost <= 3  # some finalisers need no collector
