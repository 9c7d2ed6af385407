import csv
import json
from dataclasses import replace
from pathlib import Path
from random import Random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from distbp import InputError, gallery, lab, orbits
from distbp.engines.local import run_on_threads
from distbp.engines.simulated.network import DISTRIBUTIONS
from distbp.lab.problem import prepare
from distbp.lab.trace import digest_of
from distbp.messages.settings import Settings
from tests.messages.cases import dense_beliefs, dense_gabp, walk_summable

GRID = gallery.grid((12, 12), rho=0.9)
ROUGH = lab.Network(distribution="lognormal", loss=0.1, duplication=0.1, reordering=0.2, straggle_chance=0.1)


def run(network=None, **options):
    return lab.simulate(GRID, "random", network=network, **{"truth": False, "tol": 1e-8, **options})


def test_the_same_seed_gives_the_same_trace(tmp_path):
    network = replace(ROUGH, crashes=[lab.Crash(shard=1, step=5)])
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        run(network, seed=seed, schedule="random", damping=0.5, damping_probability=0.5).to_json(
            tmp_path / name
        )
    a, b, c = (json.loads((tmp_path / name).read_text()) for name in "abc")
    assert a == b and a["steps"] != c["steps"] and a["digest"] != c["digest"]


@pytest.mark.parametrize("policy", ["lockstep", "lockstep,sweeps=2,threshold=1e-4"])
def test_lock_step_has_the_bits_of_the_threads_however_the_packets_are_timed(policy):
    split = prepare(GRID, "random", False).split(5)
    threads = run_on_threads(split, Settings(tol=1e-8, policy=policy))
    for seed in range(3):
        trace = run(replace(ROUGH, loss=0), partitions=5, policy=policy, seed=seed)
        assert (trace.digest, trace.counts["sweeps"]) == (digest_of(threads), threads.report["sweeps"])


def test_virtual_time_adds_up():
    """Two nodes, one edge: twice a sweep and a packet of 72 bytes each way, and then a status."""
    network = lab.Network(latency=1.0, sweep_time=10.0, update_time=100.0, bandwidth=72 / 1000)
    trace = lab.simulate([[1, 0.5], [0.5, 1]], partitions=2, policy="lockstep", network=network, truth=False)
    assert_allclose(trace.steps[trace.steps[:, 0] == 0, 1:], [[0, 110], [1111, 1221]])
    assert (trace.counts["updates"], trace.counts["packets"]) == (4, 4)
    assert trace.time == pytest.approx(1221 + 1000 + 1 + 1)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_every_distribution_has_mean_one(name):
    rng = Random(0)
    assert np.mean([DISTRIBUTIONS[name](rng) for _ in range(40_000)]) == pytest.approx(1, abs=0.04)


def test_each_mishap_happens_at_its_rate():
    counts = run(lab.Network(loss=0.3, duplication=0.2), partitions=9).counts
    assert counts["lost"] / counts["packets"] == pytest.approx(0.3, abs=0.05)
    assert counts["duplicated"] / (counts["packets"] - counts["lost"]) == pytest.approx(0.2, abs=0.05)
    assert counts["retransmissions"] > 0
    assert run(lab.Network(distribution="pareto")).counts["discarded"] == 0
    assert run(lab.Network(reordering=0.3)).counts["discarded"] > 10


def test_slow_machines_shared_cores_and_outages_cost_time():
    calm, slow = run(), run(lab.Network(slow={2: 8}))
    lengths = [np.diff(trace.steps[trace.steps[:, 0] == 2, 1:]).mean() for trace in (calm, slow)]
    assert lengths[1] == pytest.approx(8 * lengths[0])
    steps = run(lab.Network(cores=1)).steps
    assert (steps[1:, 1] >= steps[:-1, 2]).all()
    cut = run(lab.Network(outages=[lab.Outage(shard=0, start=1e-3, stop=0.5)]))
    assert cut.converged and 0.5 < cut.time < 0.6


def test_staleness_obeys_the_policy_and_queues_stay_short():
    network = lab.Network(slow={0: 30}, latency=3e-4)
    traces = [run(network, policy=policy) for policy in ("lockstep", "bounded:3", "free")]
    worst = [len(trace.staleness) - 1 for trace in traces]
    assert worst[0] <= 1 < worst[1] <= 7 < worst[2]
    assert [trace.samples["max_staleness"].max() for trace in traces] == worst
    assert traces[2].samples["max_age"].max() > 1e-3
    assert traces[2].counts["longest_queue"] <= 3 * 4  # From each neighbour, a window and an acknowledgement.


def test_errors_are_measured_against_the_truth():
    J, h = walk_summable(4)
    trace = lab.simulate(J, h, partitions=1, schedule="flooding", tol=1e-13)
    exact, mean = np.linalg.slogdet(J.toarray())[1], np.linalg.solve(J.toarray(), h)
    fixed, (alpha, beta) = dense_gabp(J, h)[0], dense_gabp(J, h, sweeps=3)
    early = (h + beta.sum(0)) / (J.diagonal() - alpha.sum(0))
    assert trace.samples["alpha_error"][3] == pytest.approx(np.abs((alpha - fixed) / J.diagonal()).max())
    assert trace.samples["mean_error"][3] == pytest.approx(np.abs(early - mean).max() / np.abs(mean).max())
    assert trace.samples["logdet_error"][-1] == pytest.approx(abs(dense_beliefs(J, fixed)[1] - exact) / 30)
    sharded = lab.simulate(J, h, partitions=4, network=ROUGH, tol=1e-13).samples
    assert max(sharded[name][-1] for name in ("alpha_error", "mean_error", "bethe_error")) < 1e-11
    for name in ("time", "updates", "messages", "bytes"):
        assert sharded[name][0] == 0 < sharded[name][-1] and (np.diff(sharded[name]) >= 0).all()


def test_flooding_converges_at_the_radius_of_the_backtrackless_matrix():
    errors = lab.simulate(GRID, np.ones(144), partitions=1, schedule="flooding", tol=1e-14).samples[
        "mean_error"
    ]
    assert (errors[100] / errors[80]) ** (1 / 20) == pytest.approx(
        orbits.backtrackless_radius(GRID).value, rel=2e-3
    )


def test_limits_and_indefinite_models_are_results():
    assert run(max_sweeps=5).status == "out of sweeps"
    stopped = run(lab.Network(latency=1.0), max_time=0.5)
    assert (stopped.status, stopped.time, stopped.logdet, stopped.variance) == (
        "out of time",
        0.5,
        None,
        None,
    )
    indefinite = lab.simulate(gallery.torus((8, 8), r=0.26))
    assert (indefinite.status, indefinite.definite, indefinite.logdet) == ("converged", False, None)


def test_many_partitions():
    trace = lab.simulate(gallery.grid((40, 40), rho=0.8), "random", partitions=100)
    assert trace.converged and trace.samples["mean_error"][-1] < 1e-8 and trace.counts["cut_edges"] == 720


def test_traces_export(tmp_path):
    trace = run(ROUGH, truth=True)
    trace.to_json(tmp_path / "t.json")
    trace.to_csv(tmp_path / "t.csv")
    again = lab.Trace.from_json(tmp_path / "t.json")
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    for name, column in trace.samples.items():
        assert_array_equal(again.samples[name], column)
        assert_array_equal([float(row[name] or "nan") for row in rows], column)
    assert (again.options, again.counts, again.digest) == (trace.options, trace.counts, trace.digest)


def test_a_stored_trace_opens_and_a_newer_one_is_refused(tmp_path):
    stored = Path(__file__).with_name("trace-v1.json")
    trace = lab.Trace.from_json(stored)
    assert trace.converged and trace.samples["time"][-1] == trace.time
    for change, message in (
        ({"version": 2}, "version 2"),
        ({"format": "x"}, "not a distbp trace"),
        ({"samples": 1}, "damaged"),
    ):
        (tmp_path / "t.json").write_text(json.dumps(json.loads(stored.read_text()) | change))
        with pytest.raises(InputError, match=message):
            lab.Trace.from_json(tmp_path / "t.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": 1}, "loss"),
        ({"latency": -1}, "latency"),
        ({"distribution": "normal"}, "lognormal"),
        ({"distribution": lambda rng: -1.0}, "drew -1"),
        ({"slow": {4: 2}}, "slow names shard 4"),
        ({"crashes": [3]}, "list of Crash"),
    ],
)
def test_bad_networks_are_named(options, message):
    with pytest.raises(InputError, match=message):
        run(lab.Network(**options))
