"""The `jdgpu` command: its subcommands, and how their failures reach the user."""

from __future__ import annotations

import os
import sys
import warnings
from importlib import import_module
from typing import Any, NoReturn

import click

from jdgpu.cli import jax_settings
from jdgpu.core.errors import AccuracyWarning, InputError

_COMMANDS = ("price", "calibrate", "implied-vol", "backends")
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def _fail(message: str) -> NoReturn:
    click.echo(f"jdgpu: error: {' '.join(message.split())}", err=True)
    sys.exit(_BAD_INPUT)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    click.echo(f"jdgpu: warning: {' '.join(str(message).split())}", err=True)


def _drop_output() -> None:
    """Python flushes standard output on its way out, which would fail again."""
    if sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _version(ctx: click.Context, _: click.Parameter, asked: bool) -> None:
    if not asked:
        return
    import tomllib
    from importlib import metadata
    from pathlib import Path

    try:
        version = metadata.version("jdgpu")
    except metadata.PackageNotFoundError:  # run from a checkout
        project = Path(__file__).resolve().parents[2] / "pyproject.toml"
        version = tomllib.loads(project.read_text("utf-8"))["project"]["version"]
    click.echo(f"jdgpu {version}")
    ctx.exit()


class _Program(click.Group):
    """Imports a subcommand only when it is asked for, and ends every expected failure with one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = cmd_name.replace("-", "_")
        return getattr(import_module(f"jdgpu.cli.{name}"), name) if cmd_name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", AccuracyWarning)
                warnings.showwarning = _show_warning
                try:
                    with jax_settings.for_a_command():
                        return super().invoke(ctx)
                finally:
                    sys.stdout.flush()
        except KeyboardInterrupt:
            sys.exit(_INTERRUPTED)
        except BrokenPipeError:
            _drop_output()
            sys.exit(_BROKEN_PIPE)
        except InputError as error:
            _fail(str(error))
        except MemoryError:
            _fail("out of memory: price less at a time, or lower JDGPU_MEMORY_MB")
        except OSError as error:
            _drop_output()
            _fail(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))

    def main(self, *args: Any, **kwargs: Any) -> NoReturn:
        try:
            status = super().main(*args, **{**kwargs, "standalone_mode": False})
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            status = _BAD_INPUT
        except click.ClickException as error:
            _fail(error.format_message())
        except click.Abort:
            status = _INTERRUPTED
        sys.exit(status if isinstance(status, int) else 0)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.option(
    "--version", is_flag=True, expose_value=False, is_eager=True, callback=_version, help="Show the version."
)
def main() -> None:
    """Price options under Lévy jump-diffusions, and fit models to quotes."""
