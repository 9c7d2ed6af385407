"""What the comparison runs: the models, and on each of them the tools with their settings."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import distbp
from distbp import gallery
from distbp.gallery.spec import FieldSpec, parse

BOTH = ("amd", "metis")
MAIN = ("grid2d", "mesh2d", "grid3d")
SERIES = {
    "2-D lattice": ("grid2d-10k", "grid2d-100k", "grid2d", "grid2d-10M"),
    "3-D lattice": ("grid3d-10k", "grid3d-100k", "grid3d"),
}


@dataclass(frozen=True)
class Case:
    """A gallery model, or a file of the data folder; a graph there gets a CAR model with rho = 0.9.

    Orderings and tools that cannot finish on a case are left out of it. A brief run keeps distbp's `brief` jobs and
    the peers that they are judged by. It also takes CHOLMOD's cost from the case that this one is `like`, whose
    pattern is the same.
    """

    group: str
    source: str
    tolerances: tuple[float, ...] = (1e-6,)
    orderings: tuple[str, ...] = BOTH
    others: tuple[str, ...] = ()
    brief: tuple[str, ...] = ()
    like: str = ""

    def jobs(self, brief: bool = False) -> list[str]:
        """Each is tool or tool:setting."""
        peers = [f"cholmod:{ordering}" for ordering in self.orderings]
        if brief:
            return [*self.brief, *peers] if self.brief else []
        return list(
            dict.fromkeys(
                [*(f"distbp:{tol:g}" for tol in self.tolerances), *peers, *self.others, *self.brief]
            )
        )

    def truth(self, shrink: float) -> float | None:
        """The log-determinant, where it has a closed form."""
        spec = parse(self._shrunk(shrink))
        if not isinstance(spec, FieldSpec) or spec.kind not in ("volume", "poisson"):
            return None
        return getattr(gallery, f"{spec.kind}_logdet")(spec.size, **spec.options)

    def _shrunk(self, shrink: float) -> str:
        if (spec := parse(self.source)) is None or shrink == 1:
            return self.source
        sides = spec.size if isinstance(spec, FieldSpec) else spec.shape or (spec.n,)
        factor = shrink if spec.kind == "crossed" else shrink ** (1 / len(sides))
        size = "x".join(str(max(4, round(side / factor))) for side in sides)
        return "".join([f"{spec.kind}:{size}", *self.source.partition(",")[1:]])

    def build(self, data: Path, shrink: float) -> sp.csr_array | None:
        """The matrix with 32-bit indices, or None if its file is absent."""
        if (spec := parse(self._shrunk(shrink))) is not None:
            matrix = spec.build()
        elif not (data / self.source).exists():
            return None
        elif self.source.startswith("graphs/"):
            matrix = distbp.car(data / self.source, 0.9)
        else:
            matrix = distbp.read(data / self.source)
        arrays = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        return sp.csr_array(arrays, shape=matrix.shape)


_SWEEP = (1e-3, 1e-4, 1e-6, 1e-8)
_PEERS = ("imate", "superlu")
_OURS = ("gabp", "one-core:1e-06")

_METIS = ("metis",)
_CERTIFIED = ("certified:1e-06",)
_PROJECTED = (*_CERTIFIED, "tasks:1e-06")
_SMALL = ("distbp:1e-06", "baseline:1e-06")
_VARIANCES = "variances:0.01"


def _field(source: str, *jobs: str, orderings: tuple[str, ...] = _METIS, like: str = "") -> Case:
    return Case("fields", source, (), orderings, brief=(*jobs, "imate"), like=like)


CASES = {
    "matern2d": _field("matern:1000000", *_CERTIFIED, "probed:1e-06", orderings=BOTH),
    "geostatistics": _field("geostatistics:1000000", "probed:1e-06", _VARIANCES, orderings=BOTH),
    "space_time": _field(
        "space_time:2500x100", *_CERTIFIED, "exact-variances:0.0001", "probed:0.0001", _VARIANCES
    ),
    "volume": _field("volume:64x64x64", *_PROJECTED, "probed:1e-05", _VARIANCES),
    "crossed": _field("crossed:200000x20000", *_CERTIFIED, "probed:1e-05", orderings=BOTH),
    "poisson3d": _field("poisson:100x100x100", "probed:0.0001"),
    "grid3d-0.99": _field("grid:100x100x100,rho=0.99", "probed:1e-05", like="poisson3d"),
    "volume-2M": Case("huge", "volume:128x128x128", (), (), brief=("probed:1e-05", "probed-ray:1e-05")),
    "space_time-1M": Case("huge", "space_time:10000x100", (), (), brief=("probed:0.0001",)),
    "grid2d": Case("main", "grid:1024x1024,rho=0.92", _SWEEP, BOTH, (*_OURS, "sweep", *_PEERS), _PROJECTED),
    "mesh2d": Case("main", "mesh:1000000,rho=0.9", _SWEEP, BOTH, (*_OURS, *_PEERS), _PROJECTED),
    "grid3d": Case(
        "main", "grid:100x100x100,rho=0.8", _SWEEP[:3], _METIS, (*_OURS, "imate"), _PROJECTED, "poisson3d"
    ),
    "grid2d-0.999": Case("main", "grid:1024x1024,rho=0.999", (), brief=_CERTIFIED),
    "expander": Case(
        "expanders",
        "expander:1000000,rho=0.8",
        orderings=(),
        others=("gabp",),
        brief=("probed:2e-06", "imate"),
    ),
    "expander-50k": Case(
        "expanders", "expander:50000,rho=0.8", (0.1, 0.01, *_SWEEP[:3]), BOTH, ("gabp", "imate")
    ),
    "grid2d-10k": Case("scaling", "grid:102x102,rho=0.92", others=_PEERS),
    "grid2d-100k": Case("scaling", "grid:324x324,rho=0.92", others=_PEERS),
    "grid2d-10M": Case("scaling", "grid:3238x3238,rho=0.92", orderings=()),
    "grid3d-10k": Case("scaling", "grid:22x22x22,rho=0.8", others=_PEERS),
    "grid3d-100k": Case("scaling", "grid:46x46x46,rho=0.8", others=("imate",)),
    "stiff-grid2d": Case("stiff", "grid:300x300,rho=0.9999", brief=_SMALL),
    "stiff-mesh2d": Case("stiff", "mesh:50000,rho=0.9999", brief=_SMALL),
    "stiff-grid3d": Case("stiff", "grid:35x35x35,rho=0.9999", brief=_SMALL),
    "shallow_water1": Case("files", "matrices/shallow_water1.mat", others=_PEERS, brief=_SMALL),
    "bodyy4": Case("files", "matrices/bodyy4.mtx", others=_PEERS, brief=_SMALL),
    "bcsstk18": Case("files", "matrices/bcsstk18.mtx", others=_PEERS, brief=_SMALL),
    "fv3": Case("files", "matrices/fv3.mtx", others=_PEERS, brief=_SMALL),
    "wing": Case("files", "graphs/wing.graph", others=_PEERS, brief=_SMALL),
    "CA-CondMat": Case("files", "graphs/CA-CondMat_tab-sep.edgelist", others=_PEERS, brief=_SMALL),
}
