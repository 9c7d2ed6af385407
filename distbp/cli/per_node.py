"""What the commands that write a value for each node share."""

import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from typer import Option

from distbp.base.errors import InputError
from distbp.cli.logdet import parse_bytes
from distbp.cli.options import SourceOptions
from distbp.cli.output import print_json, print_rows
from distbp.io.output import check_target


@dataclass(frozen=True)
class BudgetOptions:
    """How much a call may spend."""

    max_work: Annotated[
        float | None, Option(metavar="SECONDS", help="The budget of work, in predicted core-seconds.")
    ] = None
    max_memory: Annotated[
        str | None, Option(metavar="SIZE", help="The budget of memory for factorisations, such as 4GB.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        memory = None if self.max_memory is None else parse_bytes(self.max_memory)
        return {"max_work": self.max_work, "max_memory": memory}


def prepare(source: SourceOptions, rhs: str | None, output: str, as_json: bool) -> None:
    """Refuse, before the work, what would fail after it."""
    check_target(output)
    if output == "-" and as_json:
        raise InputError("--json and -o - both write to standard output; give -o a file")
    if source.name == "-" == rhs:
        raise InputError("SOURCE and --rhs cannot both come from standard input")


def columns_of(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """One column under the name, or several numbered from 1."""
    table = values.reshape(len(values), -1)
    if table.shape[1] == 1:
        return {name: table[:, 0]}
    return {f"{name}_{k}": column for k, column in enumerate(table.T, 1)}


def summarise(fields: Mapping[str, Any], rows: list[tuple[str, str]], output: str, as_json: bool) -> None:
    """Say what was done. Where the results took standard output, this goes to standard error."""
    if as_json:
        print_json(fields)
        return
    with redirect_stdout(sys.stderr if output == "-" else sys.stdout):
        written = [] if output == "-" else [("written to", output)]
        print_rows([*rows, *written, ("time", f"{fields['seconds']:.2f} s")])
