"""Independent tasks on any `concurrent.futures` executor, with results that do not depend on which."""

import os
import pickle
import signal
import threading
import time
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from itertools import islice
from typing import Any, TypeVar

from finetti import progress
from finetti.errors import FinettiError, InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_WORKERS = 3.0
"""Seconds of remaining work that repay the start of local processes."""
_MOST_WORKERS, _MOST_IN_FLIGHT = 1024, 256
_SCHEDULER_PATIENCE = 5.0
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


class InProcess(Executor):
    """One task after another, in the caller's own thread."""


def run_each(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor | None = None,
    task: str | None = "Working",
) -> Generator[tuple[int, Result], None, None]:
    """Each item's index and result, as tasks finish. Closing the generator, or any error, cancels the rest.

    Without an executor, work starts here and moves to local processes once it proves long enough. The function may
    hold lambdas; items and results must pickle. Progress is reported under the name `task`, if there is one.
    """
    check_executor(executor)
    queue = list(enumerate(items))
    if executor is None or isinstance(executor, InProcess):
        results = _start_here(function, queue, may_spread=executor is None)
    else:
        results = _spread(function, queue, executor)
    if task:
        progress.report(task, 0.0)
    with _one_blas_thread(), closing(results):
        for done, pair in enumerate(results, 1):
            if task:
                progress.report(task, done / len(queue))
            yield pair


def run_in_order(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor | None = None,
    task: str | None = "Working",
) -> Iterator[Result]:
    """The results in the order of the items, so that sums of them round alike on every executor."""
    early: dict[int, Result] = {}
    due = 0
    with closing(run_each(function, items, executor, task)) as results:
        for index, result in results:
            early[index] = result
            while due in early:
                yield early.pop(due)
                due += 1


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        remedy = "for a Dask client, give client.get_executor()"
        raise InputError(f"must be a concurrent.futures.Executor, not {executor!r:.60}; {remedy}", "executor")


@contextmanager
def executor_for(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor | None]:
    """So many local processes, or a Dask cluster; with neither, None, which leaves the choice to `run_each`."""
    if workers is not None and scheduler is not None:
        raise InputError("counts local processes, but a scheduler has its own workers; keep one of them", "workers")
    if workers is not None and not 1 <= workers <= _MOST_WORKERS:
        raise InputError(f"must be a whole number from 1 to {_MOST_WORKERS}, not {workers}", "workers")
    if scheduler is not None:
        with _cluster(scheduler) as executor:
            yield executor
    elif workers is None or workers == 1:
        yield InProcess() if workers else None
    else:
        with _local_processes(workers) as executor:
            yield executor


def _start_here(
    function: Callable[[Item], Result], queue: list[tuple[int, Item]], may_spread: bool
) -> Generator[tuple[int, Result], None, None]:
    quickest = float("inf")  # The first task may pay for imports, and any task may be held up.
    for done, (index, item) in enumerate(queue, 1):
        began = time.perf_counter()
        result = _call(function, item)
        took = time.perf_counter() - began
        quickest = took if done == 1 else min(took, 2 * quickest)
        yield index, result
        left = len(queue) - done
        if may_spread and quickest * (left - 1) > _WORTH_WORKERS:
            if (workers := min(_free_cores(), left)) > 1 and _packed(function) is not None:
                with _local_processes(workers) as executor:
                    yield from _spread(function, queue[done:], executor)
                return
            may_spread = False


def _spread(
    function: Callable[[Item], Result], queue: list[tuple[int, Item]], executor: Executor
) -> Generator[tuple[int, Result], None, None]:
    call: Callable[[Item], Result]
    if isinstance(executor, ThreadPoolExecutor):
        call = partial(_call, function)
    elif (packed := _packed(function)) is not None:
        call = partial(_call_packed, packed)
    else:
        raise InputError(
            "cannot be sent this problem, which holds something that does not pickle; use threads, or none", "executor"
        )
    room = 2 * getattr(executor, "_max_workers", _MOST_IN_FLIGHT // 2)
    waiting = iter(queue)
    flying: dict[Future[Result], int] = {}
    try:
        while True:
            for index, item in islice(waiting, room - len(flying)):
                flying[executor.submit(call, item)] = index
            if not flying:
                return
            for future in sorted(wait(flying, return_when=FIRST_COMPLETED).done, key=flying.__getitem__):
                yield flying.pop(future), future.result()
    except BrokenExecutor as broken:
        raise FinettiError("a worker process died, perhaps for lack of memory; try fewer workers") from broken
    finally:
        for future in flying:
            future.cancel()


def _call(function: Callable[[Item], Result], item: Item) -> Result:
    token = _in_task.set(True)
    try:
        with progress.watched_by(None):
            return function(item)
    finally:
        _in_task.reset(token)


def _packed(function: Callable[..., Any]) -> bytes | None:
    """Pickled here, so that lambdas reach even the executors that know only the plain pickle."""
    import cloudpickle

    try:
        return zlib.compress(cloudpickle.dumps(function), 1)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError):
        return None


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Callable[[Any], Any]:
    """A worker keeps the function, and so whatever it has compiled, from one task to the next."""
    return pickle.loads(zlib.decompress(packed))


def _call_packed(packed: bytes, item: Any) -> Any:
    function = _unpacked(packed)
    with _one_blas_thread():
        return _call(function, item)


def _one_blas_thread() -> Any:
    """Threads split BLAS's sums, which changes their rounding."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def _free_cores() -> int:
    """Inside a worker, ours or anyone's, the other cores are taken."""
    from multiprocessing import current_process

    from loky import cpu_count

    return 1 if _in_task.get() or current_process().name != "MainProcess" else cpu_count()


@contextmanager
def _local_processes(workers: int) -> Iterator[Executor]:
    """loky starts fresh interpreters: a fork is unsafe beside JAX's threads, and a spawn reruns the user's script."""
    from loky import ProcessPoolExecutor

    executor = ProcessPoolExecutor(workers, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)
    try:
        yield executor
    finally:
        executor.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if that is killed."""

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("needs Dask; install it with: pip install 'finetti[dask]'", "scheduler") from None
    example = "give the address that the scheduler prints, like tcp://127.0.0.1:8786"
    if not address.strip():
        raise InputError(f"is empty; {example}", "scheduler")
    try:
        client = Client(address, timeout=_SCHEDULER_PATIENCE, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError, RuntimeError):
        raise InputError(f"no Dask scheduler answers at {address!r:.80}; {example}", "scheduler") from None
    with client:
        try:
            yield client.get_executor(pure=False)  # type: ignore[no-untyped-call]
        except KilledWorker as lost:
            raise InputError("its workers keep dying on this problem; give them more memory", "scheduler") from lost
        except CancelledError as lost:
            raise InputError("went away before the work was done; start it again", "scheduler") from lost
