"""Run batches on dask.distributed."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self, TypeVar

from ppl_nas.core.errors import InputError, require_count

Item = TypeVar("Item")
Output = TypeVar("Output")

CONNECT_TIMEOUT_S = 10


class Cluster:
    """Local worker processes (``workers=4``) or a running Dask scheduler (``scheduler=address``).

    A study starts and stops the cluster itself. Use it in a ``with`` block to keep it up
    across several studies. Workers need one thread each, because Pyro's handlers are global.
    """

    def __init__(self, *, workers: int | None = None, scheduler: str | None = None) -> None:
        if (workers is None) == (scheduler is None):
            raise InputError("give either a number of workers or a scheduler address")
        if workers is not None:
            require_count("the number of workers", workers)
        self.workers = workers
        self.scheduler = scheduler
        self._client: Any = None
        self._stack = ExitStack()
        self._users = 0

    def __enter__(self) -> Self:
        if self._users == 0:
            self._client = self._stack.enter_context(self._connect())
        self._users += 1
        return self

    def __exit__(self, *details: object) -> None:
        self._users -= 1
        if self._users == 0:
            self._stack.close()

    def map(self, work: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
        """Yield ``work(item)`` in order. Dask reruns whatever a lost worker was doing."""
        with self:
            # A task rather than scattered data, so that it too survives the loss of a worker.
            shared = self._client.submit(_Constant(work), pure=False)
            window = 2 * max(len(self._client.nthreads()), 2)
            pending: deque[Any] = deque()
            for item in items:
                pending.append(self._client.submit(_Call(item), shared, pure=False))
                if len(pending) >= window:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    @contextmanager
    def _connect(self) -> Iterator[Any]:
        try:
            from distributed import Client, LocalCluster
        except ImportError:
            raise InputError(
                "workers and schedulers need Dask: install the 'cluster' extra of ppl-nas"
            ) from None
        if self.scheduler is None:
            local = LocalCluster(
                n_workers=self.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            with local, Client(local, set_as_default=False) as client:
                yield client
            return
        try:
            client = Client(self.scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {self.scheduler}: {error}") from None
        with client:
            self._check_workers(client)
            yield client

    def _check_workers(self, client: Any) -> None:
        try:
            client.wait_for_workers(1, timeout=3 * CONNECT_TIMEOUT_S)
        except TimeoutError:
            raise InputError(f"the scheduler at {self.scheduler} has no workers") from None
        if max(client.nthreads().values()) > 1:
            raise InputError(
                f"workers of the scheduler at {self.scheduler} run several threads, which would "
                "share one random stream; start them with --nthreads 1"
            )


class _Constant:
    """Holds a value where Dask will not search it for task keys."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __call__(self) -> object:
        return self.value


class _Call:
    """Applies the shared work to one item."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __call__(self, work: Callable[[object], object]) -> object:
        return work(self.item)
