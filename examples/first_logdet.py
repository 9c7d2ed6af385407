"""A proven log-determinant of a large lattice model, beside its closed form and plain GaBP.

Usage: python examples/first_logdet.py [SIDE]
"""

import sys

import distbp

side = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
J = distbp.gallery.separable((side, side), rho=0.92)
truth = distbp.gallery.separable_logdet((side, side), rho=0.92)

print(f"{J.shape[0]:,} nodes; log det J = {truth:.6f} by the closed form\n")
print(f"{'tol':>7} {'value':>18} {'true error':>11} {'interval':>10} {'GaBP error':>11}  status")
for tol in (1e-4, 1e-6, 1e-9):
    r = distbp.logdet(J, tol, progress=True)
    assert r.lower <= truth <= r.upper
    errors = f"{r.value - truth:11.1e} {r.upper - r.lower:10.1e} {r.bethe - truth:11.1e}"
    print(f"{tol:7.0e} {r.value:18.6f} {errors}  {r.status}")
