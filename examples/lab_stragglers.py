"""When does free-running beat lock-step? Stragglers grow from harmless to 64 times slower.

python examples/lab_stragglers.py [lab_stragglers.png] [lab_timeline.png]
"""

import sys
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from distbp import lab

MODEL = "grid:64x64,rho=0.9"
POLICIES = ["lockstep", "bounded:3", "free"]
FACTORS = [1, 2, 4, 8, 16, 32, 64]
CALM = lab.Network(sweep_time=1e-2, latency=1e-3, distribution="exponential")
KINDS = {
    "5% of all steps are slow": lambda factor: replace(CALM, straggle_chance=0.05, straggle_factor=factor),
    "one machine is always slow": lambda factor: replace(CALM, slow={5: factor}),
    "5% are slow, on 4 shared cores": lambda factor: replace(
        CALM, straggle_chance=0.05, straggle_factor=factor, cores=4
    ),
}


def main(path="lab_stragglers.png", timeline="lab_timeline.png"):
    networks = {f"{kind}, {factor}×": build(factor) for kind, build in KINDS.items() for factor in FACTORS}
    results = lab.experiment(
        models=MODEL,
        partitions=16,
        policies=POLICIES,
        networks=networks,
        tol=1e-6,
        truth=False,
        progress=True,
    )

    def by_seed(policy, kind, name):
        runs = [results.select(policy=policy, network=f"{kind}, {factor}×").rows() for factor in FACTORS]
        return np.array([[run[name] for run in seeds] for seeds in runs])

    figure = Figure(figsize=(10, 5.6), layout="constrained")
    panels = figure.subplots(2, len(KINDS), sharex=True, sharey="row")
    for (above, below), kind in zip(panels.T, KINDS, strict=True):
        for policy in POLICIES:
            gain = by_seed("lockstep", kind, "time") / by_seed(policy, kind, "time")
            if policy != "lockstep":
                gains = (
                    f"{g:.2f} at {factor}×"
                    for g, factor in zip(np.median(gain, axis=1), FACTORS, strict=True)
                )
                print(f"{kind}: {policy} is faster than lock-step by", ", ".join(gains))
            for panel, values in ((above, gain), (below, by_seed(policy, kind, "sweeps"))):
                panel.semilogx(FACTORS, np.median(values, axis=1), "o-", markersize=4, label=policy)
                panel.fill_between(FACTORS, values.min(axis=1), values.max(axis=1), alpha=0.2)
                panel.grid(alpha=0.3)
        above.set_title(kind)
        below.set_xticks(FACTORS, FACTORS)
        below.set_xticks([], minor=True)
        below.set_xlabel("how many times slower")
    panels[0, 0].set_ylabel("speed over lock-step's")
    panels[1, 0].set_ylabel("sweeps of each shard")
    panels[0, 0].legend(frameon=False)
    figure.suptitle(f"{MODEL} in 16 shards: the median and range of 3 seeds")
    figure.savefig(path)

    shown = f"{next(iter(KINDS))}, 16×"
    figure = lab.plot_timeline(results.select(network=shown, seed=0))
    figure.suptitle(f"16 machines; {shown}")
    figure.savefig(timeline, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
