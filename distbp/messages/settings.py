"""How messages are passed: the tolerance, the schedule within a shard and the policy between shards."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from distbp.base.errors import InputError

SCHEDULES = ("interleaved", "flooding", "forward", "symmetric", "random", "residual")
Schedule = str | Callable[[Any], Any]


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, ends: str = "[)", whole: bool = False
) -> None:
    """Refuse anything outside the interval from low to high, whose brackets are `ends`."""
    if isinstance(value, Integral if whole else Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        if above and (number <= high if ends[1] == "]" else number < high):
            return
    wanted = f"{'at least' if ends[0] == '[' else 'above'} {low:g}"
    if high < math.inf:
        wanted += f" and {'at most' if ends[1] == ']' else 'below'} {high:g}"
    raise InputError(f"{name} must be a {'whole ' * whole}number, {wanted}, not {value!r}")


@dataclass(frozen=True)
class Policy:
    """When a shard may sweep, and what it sends. A *step* is up to `sweeps` sweeps and then one send.

    A shard is never more than `staleness` steps ahead of the values that it uses: 0 is lock-step, and None is
    free-running. While a shard is still moving, it withholds changes up to `threshold`. At most `window`
    packets to one neighbour are unacknowledged.
    """

    staleness: int | None
    sweeps: int = 1
    threshold: float = 0.0
    window: int = 3


def parse_policy(text: Any) -> Policy:
    """Read "lockstep", "bounded:3" or "free", with options as in "free,sweeps=2,threshold=1e-6"."""
    head, *options = text.replace(" ", "").split(",") if isinstance(text, str) else [""]
    kind, _, bound = head.partition(":")
    if head not in ("lockstep", "free") and not (kind == "bounded" and bound.isdecimal()):
        raise InputError(f"policy must be 'lockstep', 'bounded:STEPS' or 'free', not {text!r}")
    values: dict[str, Any] = {}
    for option in options:
        key, _, value = option.partition("=")
        least = {"sweeps": 1, "threshold": 0, "window": 2}.get(key)
        if least is None:
            raise InputError(f"policy {text!r} has no option {key!r}; there are sweeps, threshold and window")
        try:
            values[key] = float(value) if key == "threshold" else int(value)
        except ValueError:
            values[key] = value
        check_number(f"{key} in policy {text!r}", values[key], least, whole=key != "threshold")
    return Policy(None if kind == "free" else int(bound or 0), **values)


@dataclass(frozen=True)
class Settings:
    """A run ends when no message has more than `tol` left to move, or each shard that has is out of sweeps.

    Messages are those of I − R, with each potential scaled to a largest entry near 1. With probability
    `damping_probability`, an update keeps the share `damping` of the old message. A `policy` of None leaves
    the choice to the engine. `record` keeps each peer's journal.
    """

    tol: float = 1e-10
    max_sweeps: int = 10_000
    damping: float = 0.0
    damping_probability: float = 1.0
    schedule: Schedule = "interleaved"
    policy: str | None = None
    seed: int = 0
    record: bool = False

    def __post_init__(self) -> None:
        check_number("tol", self.tol, 0, 1, ends="()")
        check_number("max_sweeps", self.max_sweeps, 1, whole=True)
        check_number("damping", self.damping, 0, 1)
        check_number("damping_probability", self.damping_probability, 0, 1, ends="[]")
        check_number("seed", self.seed, 0, 2.0**63, whole=True)
        if not (self.schedule in SCHEDULES if isinstance(self.schedule, str) else callable(self.schedule)):
            names = ", ".join(SCHEDULES)
            raise InputError(f"schedule must be one of {names}, or a function, not {self.schedule!r}")
        if self.policy is not None:
            parse_policy(self.policy)
