"""Results on standard output, as plain text or as JSON. Nothing here is read as markup."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import typer

from distbp.base.terminal import printable


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if not field.name.startswith("_"))
        return {name: _plain(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Any) -> None:
    """Print a dict or a dataclass as one object. An infinite or missing number becomes null."""
    print(json.dumps(_plain(result), allow_nan=False, default=str))


def print_rows(rows: Iterable[tuple[str, str]]) -> None:
    """Print names and values in two aligned columns."""
    rows = list(rows)
    width = max(len(name) for name, _ in rows)
    for name, text in rows:
        print(printable(f"{name:<{width}}  {text}"))


def finish(converged: bool) -> None:
    """End with status 3 if the answer that was printed falls short of the tolerance."""
    if not converged:
        raise typer.Exit(3)
