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


def run_report(report: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The rows that tell how a run went on Ray, and what a checkpoint did. Any key may be absent."""

    def counts(source: Mapping[str, Any], *keys: str) -> list[str]:
        return [f"{source[key]:,} {key.replace('_', ' ')}" for key in keys if key in source]

    parts: dict[str, list[str]] = {}
    if report.get("engine") == "ray":
        parts["ray"] = counts(report, "partitions", "actors", "cut_edges", "restarts")
        if len(machines := report.get("actors_by_machine", ())) > 1:
            parts["ray"].append(f"{len(machines)} machines")
        parts["traffic"] = counts(report, "messages", "bytes")
        if sweeps := report.get("sweeps"):
            parts["traffic"].append(f"{min(sweeps):,} to {max(sweeps):,} sweeps in a partition")
        parts["tasks"] = counts(report.get("tasks", {}), "finished", "retried")
        parts["phases"] = [
            f"{phase} {time:.2f} s" for phase, time in report.get("seconds_by_phase", {}).items()
        ]
    parts["checkpoint"] = counts(report.get("checkpoint", {}), "resumed", "saved")
    return [(name, ", ".join(texts)) for name, texts in parts.items() if texts]


def finish(converged: bool) -> None:
    """End with status 3 if the answer that was printed falls short of the tolerance."""
    if not converged:
        raise typer.Exit(3)
