"""The entry point: bad input exits with 2 and a message, never a traceback."""

import importlib
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from ppl_nas.cli import commands
from ppl_nas.cli.app import app
from ppl_nas.cli.output import console
from ppl_nas.core.errors import InputError
from ppl_nas.core.version import VERSION


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ppl-nas {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Options of the program as a whole."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit."""
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}")
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with console(json_only="--json" in words and "--help" not in words):
            app(args=arguments, prog_name="ppl-nas", obj=words)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
