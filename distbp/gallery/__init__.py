"""Model problems, each a precision matrix J as a CSR array.

A graph gets its numbers from one of two options. `r` gives J = I − r A, the same coupling on every edge.
`rho` gives J = D − rho W, with weights from U(0.5, 1.5) and their row sums in D, so that the spectral radius
of |R| is |rho|. `signed` flips a random half of the couplings, and `seed` fixes all that is random.
"""

from distbp.gallery.irregular import expander, mesh, tree
from distbp.gallery.kronecker import separable, separable_logdet, separable_variances
from distbp.gallery.lattices import cycle, grid, torus

__all__ = [
    "cycle",
    "expander",
    "grid",
    "mesh",
    "separable",
    "separable_logdet",
    "separable_variances",
    "torus",
    "tree",
]
