"""Progress of long loops. Silent unless a listener, such as the command line, is installed."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("progress_listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call ``listener(description, done, total)`` as tracked loops advance."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def track(
    items: Iterable[Item], description: str, total: int | None
) -> Generator[Item, None, None]:
    """Yield ``items``, telling the listener how many are done."""
    listener = _listener.get()
    if listener is None:
        yield from items
        return
    done = 0
    listener(description, done, total)
    try:
        for item in items:
            yield item
            done += 1
            listener(description, done, total)
    finally:
        listener(description, done, done)
