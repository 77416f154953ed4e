"""Results go to standard output; progress and warnings go to standard error."""

import json
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from ppl_nas.core.errors import ResultWarning
from ppl_nas.core.progress import listening

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

    from ppl_nas.studies.result import Result

LOG_EVERY_S = 5.0

_results: ContextVar[TextIO | None] = ContextVar("results", default=None)


def emit(result: "Result", as_json: bool, report: Path | None = None) -> None:
    """Print a result, and write its page if one is asked for."""
    if report is not None:
        from ppl_nas.report import write_report

        write_report(result, report)
    text = json.dumps(result.to_dict(), allow_nan=False) if as_json else result
    print(text, file=_results.get())


def emit_record(record: Mapping[str, object], text: str, as_json: bool) -> None:
    """Print the outcome of a command that is not a study."""
    print(json.dumps(record, allow_nan=False) if as_json else text, file=_results.get())


class _Bars:
    """A progress bar for each running loop; the display is live only while one runs."""

    def __init__(self) -> None:
        self._progress: Progress | None = None
        self._tasks: dict[str, TaskID] = {}

    def __call__(self, description: str, done: int, total: int | None) -> None:
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        if self._progress is None:
            console = Console(stderr=True)
            self._progress = Progress(console=console, transient=True, redirect_stdout=False)
            self._progress.start()
        if description not in self._tasks:
            self._tasks[description] = self._progress.add_task(escape(description), total=total)
        self._progress.update(self._tasks[description], completed=done)
        if done == total:
            self._progress.remove_task(self._tasks.pop(description))
        if not self._tasks:
            self.close()

    def close(self) -> None:
        if self._progress is not None:
            self._progress.stop()
        self._progress = None


class _Log:
    """An occasional line, for standard error that is not a terminal."""

    def __init__(self) -> None:
        self._last = time.monotonic()
        self._running: dict[str, str] = {}

    def __call__(self, description: str, done: int, total: int | None) -> None:
        self._running[description] = f"{done / total:.0%}" if total else str(done)
        if done == total:
            del self._running[description]
        elif done and time.monotonic() - self._last > LOG_EVERY_S:
            self._last = time.monotonic()
            print(", ".join(" ".join(loop) for loop in self._running.items()), file=sys.stderr)


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


@contextmanager
def console(*, json_only: bool = False) -> Iterator[None]:
    """Show progress and warnings while a command runs.

    With ``json_only``, what a user's code prints goes to standard error, clear of the result.
    """
    bars, token = _Bars(), _results.set(sys.stdout)
    with warnings.catch_warnings(), listening(bars if sys.stderr.isatty() else _Log()):
        warnings.simplefilter("default", ResultWarning)
        warnings.showwarning = _show_warning
        try:
            with redirect_stdout(sys.stderr if json_only else sys.stdout):
                yield
        finally:
            _results.reset(token)
            bars.close()
