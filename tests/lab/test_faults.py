"""No delay, loss, repeat, reordering or crash changes the fixed point, or ends a run early."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from distbp import gallery, lab
from distbp.engines.simulated import simulator
from distbp.engines.simulated.network import DISTRIBUTIONS
from distbp.messages.settings import SCHEDULES
from tests.messages.cases import complete, dense_beliefs, dense_gabp, walk_summable

POLICIES = [
    "lockstep",
    "bounded:2",
    "free",
    "lockstep,threshold=1e-3",
    "free,sweeps=3,threshold=1e-4,window=2",
]


def checker(J, h):
    mean, (covariance, logdet) = np.linalg.solve(J.toarray(), h), dense_beliefs(J, dense_gabp(J, h)[0])

    def check(trace, atol=1e-8):
        assert trace.status == "converged"
        assert_allclose(trace.mean * np.sqrt(J.diagonal()), mean * np.sqrt(J.diagonal()), atol=atol)
        assert_allclose(trace.variance, np.diag(covariance), rtol=atol)
        assert trace.logdet == pytest.approx(logdet, abs=atol)
        assert trace.counts["false_alarms"] == 0 or len(trace.downtimes)

    return check


def hostile(rng, shards, crashes):
    def moment():
        return rng.uniform(0, 6e-3)

    start = moment()
    return lab.Network(
        latency=10 ** rng.uniform(-5, -3),
        distribution=str(rng.choice(list(DISTRIBUTIONS))),
        bandwidth=10 ** rng.uniform(6, 9),
        loss=rng.choice([0, 0.1, 0.5]),
        duplication=rng.choice([0, 0.4]),
        reordering=rng.choice([0, 0.5]),
        slow={int(rng.integers(shards)): rng.uniform(1, 6)},
        straggle_chance=0.05,
        stagger=moment(),
        cores=rng.choice([None, 2]),
        outages=[lab.Outage(shard=0, other=rng.choice([None, 1]), start=start, stop=start + moment())],
        crashes=[
            lab.Crash(
                shard=int(rng.integers(shards)), time=moment(), downtime=moment() / 4, restore=bool(k % 2)
            )
            for k in range(crashes)
        ],
    )


@pytest.mark.parametrize("seed", range(100))
def test_a_walk_summable_model_always_reaches_the_same_fixed_point(seed):
    rng = np.random.default_rng(seed)
    (J, h), shards = walk_summable(seed, n=24, radius=rng.uniform(0.5, 0.95)), int(rng.integers(2, 8))
    options = {"schedule": SCHEDULES[seed % 6], "policy": POLICIES[seed % 5], "damping": rng.choice([0, 0.3])}
    network = hostile(rng, shards, crashes=rng.choice([0, 1, 6]))
    checker(J, h)(
        lab.simulate(J, h, partitions=shards, network=network, seed=seed, truth=False, tol=1e-11, **options)
    )


@pytest.mark.parametrize("policy", POLICIES)
def test_a_crash_at_every_step_of_every_shard(policy):
    J, h = gallery.grid((3, 4), rho=0.7, signed=True), np.arange(12.0) / 12
    check, options = checker(J, h), {"partitions": 3, "policy": policy, "tol": 1e-6, "truth": False}
    calm = lab.Network(latency=1.5e-4, distribution="uniform")
    for shard, (restore, downtime) in product(range(3), [(False, 0.0), (True, 2e-3)]):
        for step in range(1, 200):
            crash = lab.Crash(shard=shard, step=step, downtime=downtime, restore=restore)
            trace = lab.simulate(J, h, network=replace(calm, crashes=[crash]), **options)
            check(trace, atol=2e-5)
            if not len(trace.downtimes):
                break
        assert 5 < step < 199


def test_a_crash_that_the_verdict_has_missed_is_caught_when_results_are_collected():
    J, h = walk_summable(1)
    calm = lab.simulate(J, h, network=lab.Network(crashes=[lab.Crash(shard=1, time=1e9)]), truth=False)
    late = lab.Network(crashes=[lab.Crash(shard=1, time=calm.time - 1e-6)])
    trace = lab.simulate(J, h, network=late, truth=False)
    checker(J, h)(trace)
    assert trace.counts["false_alarms"] >= 1 and trace.time > calm.time


def test_these_tests_would_catch_a_protocol_that_ignored_packets_in_flight(monkeypatch):
    J, h = walk_summable(1)
    monkeypatch.setattr(
        simulator, "verdict", lambda all_: "settled" if all(s and s.passive for s in all_) else None
    )
    with pytest.raises(AssertionError):
        checker(J, h)(
            lab.simulate(J, h, network=lab.Network(latency=1.0, distribution="uniform"), truth=False)
        )


@pytest.mark.parametrize("policy", POLICIES[:3])
@pytest.mark.parametrize(("value", "status"), [(0.35, "beta diverged"), (0.4, "alpha diverged")])
def test_divergence_ends_as_a_result_on_a_bad_network(policy, value, status):
    crashes = [lab.Crash(shard=1, step=3), lab.Crash(shard=0, step=600, restore=True)]
    network = lab.Network(loss=0.2, reordering=0.2, crashes=crashes)
    J = np.kron(np.eye(2), complete(4, value)) + 1e-3 * (np.eye(8, k=4) + np.eye(8, k=-4))
    trace = lab.simulate(J, np.ones(8), partitions=2, schedule="flooding", policy=policy, network=network)
    assert (trace.status, trace.mean, trace.definite) == (status, None, True)
    assert (trace.logdet is None) == (status == "alpha diverged")
