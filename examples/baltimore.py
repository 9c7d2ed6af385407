"""Fit a spatial lag model to Baltimore's house prices by maximum likelihood.

The model is y = ρWy + Xβ + ε, with W row-standardised. For a given ρ, β and σ² follow by least squares, and
the likelihood needs log det(I − ρW), which is `distbp.logdet(distbp.sar(W, ρ))`.

The data come with libpysal (pip install libpysal). PySAL's spreg documents ρ = 0.425885 and a log-likelihood
of −832.937174 for this model.
"""

from importlib.resources import files

import libpysal
import numpy as np
from scipy.optimize import minimize_scalar

import distbp

PREDICTORS = ["NROOM", "NBATH", "PATIO", "FIREPL", "AC", "GAR", "AGE", "LOTSZ", "SQFT"]

folder = files("libpysal") / "examples" / "baltim"
W = distbp.read(str(folder / "baltim_q.gal"))
n = W.shape[0]

# The neighbour file names each house by its STATION, so the table's rows are put in the order of its labels.
table = libpysal.io.open(str(folder / "baltim.dbf"))
row_of = {int(station): row for row, station in enumerate(table.by_col("STATION"))}
rows = [row_of[label] for label in W.labels]
y = np.array(table.by_col("PRICE"))[rows]
X = np.column_stack([np.ones(n), *(np.array(table.by_col(name))[rows] for name in PREDICTORS)])
table.close()
lagged = W @ y / W.sum(axis=1)


def fit(rho: float) -> tuple[float, np.ndarray]:
    """The greatest log-likelihood at this ρ, and the β that attains it."""
    beta, squares, *_ = np.linalg.lstsq(X, y - rho * lagged)
    jacobian = distbp.logdet(distbp.sar(W, rho), atol=1e-9).value
    return jacobian - n / 2 * (np.log(2 * np.pi * squares[0] / n) + 1), beta


rho = minimize_scalar(lambda rho: -fit(rho)[0], bounds=(-0.99, 0.99), options={"xatol": 1e-6}).x
# The peak is too flat for comparisons to place it to the last digit shown. A parabola through it does.
step = 2e-5
below, middle, above = (fit(rho + k * step)[0] for k in (-1, 0, 1))
rho += step / 2 * (below - above) / (below - 2 * middle + above)
likelihood, beta = fit(rho)
print(f"rho            {rho:11.6f}")
print(f"log-likelihood {likelihood:11.6f}")
for name, value in zip(["constant", *PREDICTORS], beta, strict=True):
    print(f"{name:14} {value:11.6f}")
