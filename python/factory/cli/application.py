"""The list of commands, and how their log and their errors reach the terminal."""

import logging
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import factory
from factory.cli import (
    column,
    connections,
    demo,
    doctor,
    evaluate,
    exchange,
    fit,
    generate,
    inspect,
    merge,
    predict,
    recipes,
    release,
    sensitivity,
    simulate,
    train,
    tune,
    verify,
)
from factory.cli.flags import with_flags
from factory.support.errors import FactoryError, ReportedElsewhere, describe_os_error
from factory.support.progress import log

_COMMANDS = (
    demo.demo,
    recipes.recipes,
    simulate.simulate,
    fit.fit,
    sensitivity.sensitivity,
    generate.generate,
    inspect.inspect,
    verify.verify,
    release.release,
    merge.merge,
    train.train,
    tune.tune,
    evaluate.evaluate,
    predict.predict,
    column.column,
    connections.connections,
    exchange.export,
    exchange.import_,
    doctor.doctor,
)


class _Console(logging.Handler):
    """A handler that looks up stderr for each line, since a progress bar replaces that stream."""

    def emit(self, record: logging.LogRecord) -> None:
        print(with_flags(self.format(record)), file=sys.stderr, flush=True)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"factory {factory.__version__}")
        raise typer.Exit


def _main_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Typer reads the options that come before a command from this signature."""


def _application(*commands: Callable[..., None]) -> typer.Typer:
    app = typer.Typer(
        help="Fit a model to a recorded cell, or simulate a dataset and train a network on it.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for command in commands:
        app.command(command.__name__.rstrip("_"))(command)
    if len(commands) > 1:
        app.callback()(_main_options)
    return app


def run(only: str | None) -> None:
    """Run the program `factory`, or one of its commands as a program of its own."""
    app = _application(*(command for command in _COMMANDS if only in (None, command.__name__)))
    log.handlers, log.propagate = [_Console()], False
    log.setLevel(logging.INFO)
    try:
        app()
    except ReportedElsewhere:
        sys.exit(1)
    except FactoryError as error:
        sys.exit(f"Error: {with_flags(str(error))}")
    except OSError as error:
        sys.exit(f"Error: {describe_os_error(error)}")
