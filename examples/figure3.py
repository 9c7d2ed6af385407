"""Figure 3 of the paper: block resummation on the 256 × 256 torus with one coupling r on every edge.

    python examples/figure3.py [figure3.png] [--side 256] [--points 16]

Every block of every estimate is factored, and the truth is one factorisation of the whole matrix. Nothing
uses the torus's symmetry. It needs matplotlib.
"""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure

import distbp
from distbp import gallery, orbits

SIZES = [2, 4, 8, 16, 32]
CHOSEN = 0.23


def measure(side, couplings):
    """For each r: both radii, and log Z per node with its estimates. J has a unit diagonal, so log Z = −log det."""
    n, rows = side * side, []
    families = [distbp.grid_blocks((side, side), size, periodic=True) for size in SIZES]
    for r in couplings:
        J = gallery.torus((side, side), r=r)
        rows.append(
            {
                "radius": orbits.spectral_radius(J).value,
                "radius_prime": orbits.backtrackless_radius(J).value,
                "exact": orbits.log_z(J) / n,
                "gabp": orbits.log_z_bp(J) / n,
                "plain": [-distbp.resum(J, blocks, corrected=False).value / n for blocks in families],
                "corrected": [-distbp.resum(J, blocks).value / n for blocks in families],
            }
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def draw(side, r, found, errors):
    figure = Figure(figsize=(10, 8), layout="constrained")
    figure.suptitle(f"Block resummation on the {side} × {side} torus")
    (a, b), (c, d) = figure.subplots(2, 2)
    a.plot(r, found["radius"], label=r"$\rho(|R|)$")
    a.plot(r, found["radius_prime"], "--", label=r"$\rho(|R'|)$")
    a.set(title="(a) Spectral radii", xlabel="r", xlim=(0, 0.25), ylim=(0, 1))
    for axes, name, title in [
        (b, "plain", r"(b) Blocks alone, $Z_\mathcal{B}(R)$"),
        (c, "corrected", r"(c) GaBP corrected by blocks, $Z^{bp} Z_\mathcal{B}(R')$"),
    ]:
        axes.set(title=title, xlabel="r", ylabel="log Z / n", xlim=(0, 0.25), ylim=(0, 0.23))
        # The curves part only near the threshold, so an inset shows that corner again.
        inset = axes.inset_axes((0.37, 0.55, 0.41, 0.41), xlim=(0.23, 0.25), ylim=(0.125, 0.225))
        inset.tick_params(labelsize=8)
        for target in (axes, inset):
            target.plot(r, found["exact"], "k", linewidth=2.5, label="$Z$")
            target.plot(r, found["gabp"], "k--", label="$Z^{bp}$")
            for size, values in zip(SIZES, found[name].T, strict=True):
                target.plot(r, values, linewidth=1.2, label=f"L = {size}")
    d.semilogy(SIZES, errors["plain"], "o-", label=r"$Z_\mathcal{B}(R)$")
    d.semilogy(SIZES, errors["corrected"], "s--", label=r"$Z^{bp} Z_\mathcal{B}(R')$")
    d.axhline(errors["gabp"], color="k", linestyle=":", label="$Z^{bp}$")
    d.set(title=f"(d) Errors at r = {CHOSEN}", xlabel="L", ylabel="|log (estimate / Z)| / n", xticks=SIZES)
    for axes in (a, b, c, d):
        axes.legend(loc="lower left" if axes is d else "upper left")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", nargs="?", default="figure3.png")
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--points", type=int, default=16, help="values of r, which crowd towards 0.25")
    options = parser.parse_args()
    started = time.perf_counter()
    r = np.union1d(0.2499 - 0.2498 * np.linspace(0, 1, options.points) ** 2, [CHOSEN])
    found = measure(options.side, r)
    at = np.searchsorted(r, CHOSEN)
    errors = {name: abs(found["exact"][at] - found[name][at]) for name in ("gabp", "plain", "corrected")}
    draw(options.side, r, found, errors).savefig(options.output, dpi=100)
    print(f"r = {CHOSEN}: log Z / n = {found['exact'][at]:.12f}, and GaBP's error is {errors['gabp']:.3e}")
    print(" L  Z_B(R)     Z^bp Z_B(R')")
    for size, plain, corrected in zip(SIZES, errors["plain"], errors["corrected"], strict=True):
        print(f"{size:2}  {plain:.3e}  {corrected:.3e}")
    print(f"Wrote {options.output} in {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main()
