"""The objects of Johnson, Chernyak and Chertkov's paper, to check its theorems on a graph of your own.

Each function takes a precision matrix J, a networkx graph or a path, and scales it to I − R. A matrix or graph
with no diagonal is taken to be R itself. Results are in the paper's terms: log Z = −log det(I − R).
"""

from distbp.orbits.backtrackless import backtrackless_matrix, backtrackless_operator, directed_edges
from distbp.orbits.bounds import error_bound
from distbp.orbits.cycles import girth
from distbp.orbits.enumeration import enumerate_orbits
from distbp.orbits.products import edge_weights, log_z, log_z_bp, log_z_prime, weights
from distbp.orbits.radius import spectral_radius
from distbp.orbits.radius_prime import backtrackless_radius
from distbp.orbits.squaring import bootstrap
from distbp.orbits.walks import Orbit, irreducible_core, is_primitive

__all__ = [
    "Orbit",
    "backtrackless_matrix",
    "backtrackless_operator",
    "backtrackless_radius",
    "bootstrap",
    "directed_edges",
    "edge_weights",
    "enumerate_orbits",
    "error_bound",
    "girth",
    "irreducible_core",
    "is_primitive",
    "log_z",
    "log_z_bp",
    "log_z_prime",
    "spectral_radius",
    "weights",
]
