"""The `vecq-hw` command."""

from __future__ import annotations

import logging
import sys
import warnings
from typing import Annotated, Any

import typer

from vecq_hw import __version__
from vecq_hw.cli import demo, generate, inspect, quantize, report, simulate, train, verify
from vecq_hw.cli.console import err, out, warn
from vecq_hw.errors import VecQError

_FOR_TRAINING = ("torch", "brevitas", "safetensors", "sklearn")

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    demo.demo,
    train.train,
    quantize.quantize,
    inspect.inspect,
    simulate.simulate,
    verify.verify,
    generate.generate,
    report.report,
):
    app.command()(_command)


def _version(asked: bool) -> None:
    if asked:
        out.print(f"vecq-hw {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """From a PyTorch network to bit-exact, integer-only FPGA and microcontroller code.

    Exit status: 0 done, 1 a verification failed, 2 bad input or a missing tool.
    """


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if category.__module__.startswith("vecq_hw"):
        warn(str(message))


def main() -> None:
    """Users see our errors and warnings as plain lines, and nothing from dependencies."""
    warnings.showwarning = _show_warning
    logging.disable(logging.CRITICAL)
    try:
        app(prog_name="vecq-hw")
    except VecQError as error:
        err.print(f"Error: {error}")
        sys.exit(2)
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        package = "pyserial" if package == "serial" else package
        also = "" if package not in _FOR_TRAINING else " (demo, train and quantize need torch)"
        err.print(
            f"Error: this needs the Python package {package}, which is not installed{also}. "
            "Install vecq-hw with its dependencies: run `pip install .` in its clone."
        )
        sys.exit(2)
    except MemoryError:
        err.print("Error: out of memory. Use fewer samples (--limit) or a smaller model.")
        sys.exit(2)
