"""The commands, put together for Typer."""

from importlib import import_module, metadata
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from slurryd.daemon.cli import COMMANDS, PURPOSE
from slurryd.daemon.tools.printing import say


def _plain_flags(parameters: list[Any]) -> list[Any]:
    """Typer shows <bool> beside a flag, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plain_flags(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plain_flags(super().get_params(ctx))


def _version(asked: bool) -> None:
    if asked:
        say(f"slurryd {metadata.version('slurryd')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def _epilog(name: str, examples: list[str]) -> str:
    return "\n\n".join(f"Example: slurryd {name} {example}" for example in examples)


def _add(app: typer.Typer, name: str, examples: list[str]) -> None:
    module = import_module(f"{__package__}.{name}")
    if not hasattr(module, "app"):
        app.command(name, cls=_Command, epilog=_epilog(name, examples))(getattr(module, name))
        return
    for command in module.app.registered_commands:
        own = command.name or command.callback.__name__
        command.cls = _Command
        command.epilog = _epilog(name, [each for each in examples if each.split()[0] == own])
    app.add_typer(module.app, name=name, cls=_Group, epilog=_epilog(name, examples[:1]))


def assemble(only: str | None) -> typer.Typer:
    app = typer.Typer(cls=_Group, add_completion=False, pretty_exceptions_enable=False)
    app.callback(help=PURPOSE)(_root)
    for entries in COMMANDS.values():
        for name, entry in entries.items():
            if only in (None, name):
                _add(app, name, entry.examples)
    return app
