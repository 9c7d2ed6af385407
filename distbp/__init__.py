"""Log-determinants, variances and means of sparse Gaussian models, with proven error bounds.

The names in `__all__` are the public interface. Each is imported when first used, so that the command
starts quickly.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "DistbpError": "base.errors",
    "DistbpWarning": "base.errors",
    "InputError": "base.errors",
    "NotPositiveDefiniteError": "base.errors",
    "car": "verbs.spatial",
    "gabp": "verbs.gabp",
    "log_density": "verbs.density",
    "log_partition": "verbs.density",
    "grid_blocks": "blocks.grid",
    "logdet": "verbs.logdet",
    "resum": "verbs.resum",
    "marginals": "verbs.marginals",
    "plan": "verbs.plan",
    "preconditioner": "verbs.preconditioner",
    "read": "verbs.read",
    "sar": "verbs.spatial",
    "shard": "verbs.shard",
    "solve": "verbs.solve",
}
_PACKAGES = ("gallery", "lab", "orbits")
__all__ = [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"distbp.{name}")
    if name in _HOMES:
        return getattr(import_module(f"distbp.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'distbp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
