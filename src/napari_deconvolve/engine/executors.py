"""Hands frames and tiles to Dask, on local threads or on a cluster, and streams the results."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from ..data.layout import Frame, Region
from ..errors import Cancelled, InputError
from ..model.operators import OperatorCache
from .plan import Piece, Plan

_POLL_SECONDS = 0.05
_TASKS_PER_THREAD = 2  # Enough to keep a cluster busy, and few enough to bound the memory.
_CONNECT_SECONDS = 15
_SHARE_OF_WORKER = 0.6  # Past this share of its limit, a worker starts to spill to disk.

_worker = threading.local()


class Call(NamedTuple):
    """A call of `function(piece, cancel, operators)` on a window of a frame."""

    function: Callable[[Piece, threading.Event, OperatorCache], Any]
    frame: Frame
    window: Region
    choices: dict[str, Any]


Outcomes = Generator[tuple[int, Any], None, None]


class _Either(threading.Event):
    """Set when it is itself, or when `other` is. An error must not set the caller's event."""

    def __init__(self, other: threading.Event) -> None:
        super().__init__()
        self._other = other

    def is_set(self) -> bool:
        return super().is_set() or self._other.is_set()


def on_threads(
    plan: Plan, calls: Sequence[Call], workers: int, cancel: threading.Event
) -> Outcomes:
    """Yield each call's position and outcome as it ends. No thread outlives the iteration."""
    import dask.threaded

    outcomes: queue.Queue[tuple[int, Any]] = queue.Queue(maxsize=1)
    abandoned = _Either(cancel)

    def perform(position: int) -> None:
        if abandoned.is_set():
            raise Cancelled
        function, frame, window, choices = calls[position]
        outcome = function(plan.cut(frame, window, choices), abandoned, _operators())
        while not abandoned.is_set():
            with suppress(queue.Full):
                outcomes.put((position, outcome), timeout=_POLL_SECONDS)
                return
        raise Cancelled

    # Dask starts independent tasks in descending order of their keys.
    graph = {("piece", f"{len(calls) - n:012}"): (partial(perform, n),) for n in range(len(calls))}
    with (
        ThreadPoolExecutor(workers, "deconvolve-tile") as pool,
        ThreadPoolExecutor(1, "deconvolve-dask") as driver,
    ):
        running = driver.submit(dask.threaded.get, graph, list(graph), pool=pool)
        try:
            remaining = len(calls)
            while remaining:
                try:
                    yield outcomes.get(timeout=_POLL_SECONDS)
                    remaining -= 1
                except queue.Empty:
                    if running.done() and outcomes.empty():
                        running.result()
        finally:
            abandoned.set()


def on_cluster(plan: Plan, calls: Sequence[Call], client: Any, cancel: threading.Event) -> Outcomes:
    """As `on_threads`. Workers read lazy arrays themselves, and Dask repeats a lost worker's."""
    ended: queue.SimpleQueue[int] = queue.SimpleQueue()
    waiting = iter(enumerate(calls))
    running: dict[int, Any] = {}

    def submit(batch: Iterable[tuple[int, Call]]) -> None:
        for position, call in batch:
            running[position] = future = _submit(plan, call, client)
            future.add_done_callback(lambda _, position=position: ended.put(position))

    def top_up() -> None:
        threads = max(sum(client.nthreads().values()), 1)
        submit(islice(waiting, max(_TASKS_PER_THREAD * threads - len(running), 0)))

    try:
        top_up()
        while running:
            if cancel.is_set():
                raise Cancelled
            try:
                position = ended.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            outcome = running.pop(position).result()
            top_up()
            yield position, outcome
    finally:
        if running and client.status == "running":
            client.cancel(list(running.values()))


def _submit(plan: Plan, call: Call, client: Any) -> Any:
    import dask

    piece = plan.cut(call.frame, call.window, call.choices)
    perform = dask.delayed(_perform_remotely, pure=False)
    rest = dask.delayed((call.function, piece.psf, piece.fields), traverse=False)
    # A tile of an array in memory has to travel with its task: if it were scattered, it
    # would be lost with a worker. Dask's advice against that is of no use to the user.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return client.compute(perform(piece.arrays, rest))


def _perform_remotely(arrays: dict[str, Any], rest: tuple[Any, ...]) -> Any:
    function, psf, fields = rest
    return function(Piece(arrays, psf, fields), threading.Event(), _operators())


def _operators() -> OperatorCache:
    """This thread's blur operators, which serve tile after tile."""
    return _worker.__dict__.setdefault("operators", OperatorCache())


def worker_budget(scheduler: Any) -> int | None:
    """The memory that each thread of the cluster may use, if its workers have a limit."""
    with connection(scheduler) as client:
        workers = client.sync(client.scheduler.identity, n_workers=-1)["workers"].values()
    shares = [w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]
    return int(_SHARE_OF_WORKER * min(shares)) if shares else None


@contextmanager
def connection(scheduler: Any) -> Iterator[Any]:
    """The caller's `Client`, which stays open, or one that lasts as long as the block."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A scheduler needs dask.distributed. "
            "Install it with: pip install 'napari-deconvolve[distributed]'"
        ) from None
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise InputError("The Dask client is closed. Give an open one, or an address.")
        yield scheduler
        return
    if not (isinstance(scheduler, str) or hasattr(scheduler, "scheduler_address")):
        raise InputError(
            f"scheduler cannot be {scheduler!r}. Give an address or a dask.distributed Client."
        )
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). "
            "Give the address that 'dask scheduler' prints, such as tcp://host:8786."
        ) from None
    with client:
        yield client
