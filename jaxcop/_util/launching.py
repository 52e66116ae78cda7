"""Keep the cores or the accelerators busy with many runs of one compiled program."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from importlib import import_module
from threading import Lock
from typing import Any, NamedTuple, TypeVar

import jax
from jax.stages import Lowered
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Jobs that each worker has in its queue: enough never to wait, too few for results to pile up.
_QUEUED = 4


class Lapack(NamedTuple):
    """How a program uses LAPACK, whose threads are not XLA's.

    Attributes:
        called: Whether it does at all.
        may_deadlock: Whether copies of the program must not run side by side. Before JAX 0.11.2 a
            batched call shares its batch among XLA's threads and waits for them on one of those
            threads. As many such calls as there are cores would wait for ever.
    """

    called: bool
    may_deadlock: bool


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    """Whether a new computation runs on a CPU, as `jax.default_device` may have asked."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def find_lapack(lowered: Lowered) -> Lapack:
    """Read a program's calls to LAPACK."""
    calls = re.findall("@lapack_.*", lowered.as_text())
    batched = any('num_batch_dims = "0"' not in call for call in calls)
    return Lapack(bool(calls), batched and jax.__version_info__ < (0, 11, 2))


class _BlasLimit:
    """The limit belongs to the process, so the first block sets it and the last one lifts it."""

    def __init__(self) -> None:
        self.lock, self.blocks, self.limit = Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """A block in which LAPACK starts no threads. Idle ones spin, and take our cores."""
        with self.lock:
            if not self.blocks:
                self.limit.enter_context(_blas().limit(limits=1, user_api="blas"))
            self.blocks += 1
        try:
            yield
        finally:
            with self.lock:
                self.blocks -= 1
                if not self.blocks:
                    self.limit.close()


one_blas_thread = _BlasLimit()


@cache
def _blas() -> ThreadpoolController:
    """The libraries that are loaded. JAX calls the one that SciPy brings."""
    import_module("scipy.linalg.cython_lapack")
    return ThreadpoolController()


def on_threads(launch: Callable[[int], T], jobs: Iterable[int], threads: int) -> Iterator[T]:
    """`map(launch, jobs)` for a CPU, where each thread runs one job at a time."""
    settings = {setting: setting.value for setting in _settings()}

    def finish(job: int) -> T:
        with ExitStack() as stack:
            for setting, value in settings.items():
                if setting.value != value:
                    stack.enter_context(setting(value))
            return jax.block_until_ready(launch(job))

    def submit(job: int) -> Callable[[], T]:
        try:
            return pool.submit(finish, job).result
        except RuntimeError:  # Once the main thread has ended, a pool takes no more work.
            return partial(finish, job)

    pool = ThreadPoolExecutor(threads)
    try:
        yield from (result() for result in _ahead(map(submit, jobs), _QUEUED * threads))
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _settings() -> list[Any]:
    """JAX's contexts, such as `enable_x64` and `default_device`. Each belongs to a thread."""
    return [x for x in vars(jax).values() if isinstance(x, type(jax.enable_x64))]


def in_a_queue(launch: Callable[[int], T], jobs: Iterable[int]) -> Iterator[T]:
    """`map(launch, jobs)` for an accelerator. The host awaits a job only with later ones queued."""
    return map(jax.block_until_ready, _ahead(map(launch, jobs), _QUEUED))


def _ahead(items: Iterable[T], count: int) -> Iterator[T]:
    """The items, each handed on once `count` more have been made."""
    pending: deque[T] = deque()
    for item in items:
        pending.append(item)
        if len(pending) > count:
            yield pending.popleft()
    yield from pending
