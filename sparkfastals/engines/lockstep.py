"""Several computations whose passes over the blocks share Spark jobs, with no change to them::

    scores = together(*(functools.partial(fit_and_score, lam) for lam in candidates))

The functions take turns. One runs until it asks for a pass, and then the next does. When all are
waiting, one job makes all their passes. So they take as many jobs as the longest would alone, and
no two ever run at once. On an engine that has no jobs, they run one after another on this thread.
"""

import contextvars
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

_SHARED_BYTES = 16 << 20  # sent for a job. Beyond that its fixed cost is not worth more memory.
_this_thread = threading.local()

Runner = Callable[[list[Any]], list[Any]]  # the results of some passes, in one job


@dataclass(eq=False)
class _Pass:
    run: Runner
    request: Any
    size: int
    answer: Future = field(default_factory=Future)


def together(*functions: Callable[[], Any]) -> list[Any]:
    """The functions' results. The first error ends all the others, and is raised."""
    if hasattr(_this_thread, "group"):
        return [function() for function in functions]
    return _Turns(functions).lead()


def shared_pass(run: Runner, request: Any, size: int) -> Any:
    """For an engine: `run([request])[0]`, or the like with all the requests for an equal `run`."""
    group = getattr(_this_thread, "group", None)
    return group.ask(_Pass(run, request, size)) if group else run([request])[0]


class _Turns:
    """The caller's thread leads. It runs every job, since Spark's job group is the thread's."""

    def __init__(self, functions: tuple[Callable[[], Any], ...]) -> None:
        self._unstarted, self._results = deque(enumerate(functions)), [None] * len(functions)
        self._waiting: list[_Pass] = []  # of the other threads
        self._errors: list[BaseException] = []
        self._leader, self._paused = threading.get_ident(), threading.Semaphore(0)

    def lead(self) -> list[Any]:
        try:
            self._work()
            while self._waiting or self._errors:
                self._share_a_job([])
            return self._results
        finally:
            del _this_thread.group
            self._unstarted.clear()
            while self._waiting:
                self._waiting.pop().answer.cancel()
                self._paused.acquire()

    def ask(self, one: _Pass) -> Any:
        if threading.get_ident() == self._leader:
            self._share_a_job([one])
        else:
            self._waiting.append(one)
            self._paused.release()
        return one.answer.result()

    def _work(self) -> None:
        _this_thread.group = self
        while self._unstarted:
            at, function = self._unstarted.popleft()
            self._results[at] = function()

    def _follow(self) -> None:
        try:
            self._work()
        except BaseException as error:
            self._errors.append(error)
            self._unstarted.clear()
        self._paused.release()

    def _share_a_job(self, own: list[_Pass]) -> None:
        while self._unstarted and sum(one.size for one in own + self._waiting) < _SHARED_BYTES:
            context = contextvars.copy_context()
            threading.Thread(target=context.run, args=[self._follow], daemon=True).start()
            self._paused.acquire()
        if self._errors:
            raise self._errors[0]
        asked = own + self._waiting
        taken = [one for one in asked if one.run == asked[0].run]
        for one, result in zip(taken, asked[0].run([one.request for one in taken]), strict=True):
            if one in own:
                one.answer.set_result(result)
            else:
                self._waiting.remove(one)
                one.answer.set_result(result)
                self._paused.acquire()
