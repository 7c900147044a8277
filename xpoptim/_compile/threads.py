"""Work on other threads, for which the caller can wait and still answer an interrupt."""

import _thread
import os
import threading
import time
from collections.abc import Callable
from typing import Any

_IDLE_SECONDS = 0.2  # that a thread waits for more work, as starting one takes as long as a fit
_POLL_SECONDS = 0.05  # Windows does not interrupt a wait

_idle: list["_Helper"] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class Task:
    """Work that starts at once. The interpreter's exit waits for one that is no `daemon`."""

    def __init__(self, work: Callable[[], Any], *, daemon: bool = True) -> None:
        """Hand the work to an idle thread or a new one, or else do it here."""
        self._work: Any = work
        self._value: Any = None
        self._error: BaseException | None = None
        self._running, self.done, self._process = _thread.allocate_lock(), False, os.getpid()
        self._running.acquire()
        try:
            if daemon:
                (_idle.pop() if _idle else _Helper()).take(self)
            else:
                threading.Thread(target=self._run_to_end).start()
        except IndexError:  # another caller took the last idle thread
            _Helper().take(self)
        except RuntimeError:  # no thread can be started
            self._run_to_end()

    def _run_to_end(self) -> None:
        self.run()
        self.end()

    def run(self) -> None:
        try:
            self._value = self._work()
        except BaseException as error:
            self._error = error
        self._work, self.done = None, True

    def end(self) -> None:
        self._running.release()

    def wait(self) -> None:
        if self._process != os.getpid() and not self.done:  # its thread stayed behind in a fork
            self.run()
        while not (self.done or self._running.acquire(timeout=_POLL_SECONDS)):
            pass

    def wait_out(self) -> None:
        """Wait for the work, and raise any interrupt only once it has ended."""
        try:
            self.wait()
        finally:
            while not self.done:
                time.sleep(0.001)

    def result(self) -> Any:
        self.wait()
        if self._error is not None:
            raise self._error
        return self._value


class _Helper:
    def __init__(self) -> None:
        self._task: Task | None = None
        self._waiting = _thread.allocate_lock()
        self._waiting.acquire()
        _thread.start_new_thread(self._serve, ())

    def take(self, task: Task) -> None:
        self._task = task
        self._waiting.release()

    def _serve(self) -> None:
        """Run tasks until none has come for a while."""
        while True:
            if not self._waiting.acquire(timeout=_IDLE_SECONDS):
                try:
                    return _idle.remove(self)
                except ValueError:  # it has just been chosen
                    continue
            task, self._task = self._task, None
            assert task is not None
            task.run()
            _idle.append(self)
            task.end()
            del task
