import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import spsolve

import distbp
from distbp import DistbpError, InputError, gallery, lab
from distbp.cli.app import run
from distbp.messages.journal import RECEIVE, SEND, STEP, Journal

STORED = Path(__file__).with_name("recording-v1.npz")
J, H = gallery.mesh(2000, rho=0.9, signed=True), np.cos(np.arange(2000))


def check_replay(recording, folder, **options):
    recording.save(folder / "run.npz")
    trace = lab.replay(folder / "run.npz", **options)
    assert trace.converged and trace.digest == recording.digest
    for name in ("sweeps", "updates", "messages", "packets", "bytes"):
        assert trace.counts[name] == recording.counts[name]
    assert_allclose(trace.mean, spsolve(J.tocsc(), H), atol=1e-8)
    assert trace.samples["mean_error"][-1] < 1e-8 and (np.diff(trace.samples["time"]) >= 0).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "schedule": "random",
            "policy": "bounded:2,threshold=1e-5",
            "damping": 0.3,
            "damping_probability": 0.5,
        },
    ],
)
def test_a_ray_run_with_four_actors_replays_bit_for_bit(ray_cluster, tmp_path, options):
    recording = lab.record(J, H, partitions=4, **options)
    assert recording.counts["actors"] == 4
    check_replay(recording, tmp_path)
    assert lab.simulate(J, H, partitions=3, network=lab.calibrate(recording), truth=False).converged


def test_the_simulator_predicts_a_lock_step_ray_run_exactly(ray_cluster):
    options = {"partitions": 3, "policy": "lockstep", "schedule": lambda view: view.rng.permutation(view.n)}
    real, simulated = distbp.gabp(J, H, engine="ray", **options), lab.simulate(J, H, truth=False, **options)
    assert real.report["sweeps"] == simulated.counts["sweeps"]
    assert_array_equal(real.mean, simulated.mean)


def test_a_run_on_threads_with_its_own_schedule_replays(tmp_path):
    def shuffled(view):
        return view.rng.permutation(view.n)

    recording = lab.record(J, H, engine="local", partitions=6, schedule=shuffled)
    check_replay(recording, tmp_path, schedule=shuffled)
    with pytest.raises(InputError, match="shuffled: pass it"):
        lab.replay(recording)
    with pytest.raises(DistbpError, match="departs"):
        lab.replay(recording, schedule="forward")


def test_a_stored_recording_still_replays(tmp_path, capsys):
    assert lab.replay(STORED).digest == lab.Recording.load(STORED).digest
    assert run(["lab", "replay", str(STORED), "-o", str(tmp_path)]) == 0
    assert "bit for bit" in capsys.readouterr().out and lab.Trace.from_json(tmp_path / "trace.json").converged


def test_the_commands_chain(tmp_path, capsys):
    path = str(tmp_path / "run.npz")
    assert run(["lab", "record", "grid:9x9,rho=0.9", "--engine", "local", "-o", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["digest"] == lab.replay(path).digest
    assert run(["lab", "calibrate", path]) == 0
    network = capsys.readouterr().out.strip()
    assert run(["lab", "run", "--model", "cycle:30,r=0.3", "--network", network]) == 0


def with_run(change):
    def damage(arrays):
        text = json.dumps(json.loads(arrays["run"].tobytes()) | change)
        arrays["run"] = np.frombuffer(text.encode(), np.uint8)

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (with_run({"version": 2}), "version 2"),
        (with_run({"options": {"tol": -1}}), "damaged"),
        (lambda arrays: arrays.pop("run"), "not a distbp recording"),
        (lambda arrays: arrays.pop("order"), "damaged"),
        (lambda arrays: arrays["indices"].fill(10**6), "damaged"),
        (lambda arrays: arrays["order"].fill(0), "damaged"),
        (lambda arrays: arrays["bounds"].fill(7), "damaged"),
    ],
)
def test_a_damaged_or_newer_recording_is_refused(tmp_path, damage, message):
    with np.load(STORED) as file:
        arrays = dict(file)
    damage(arrays)
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(InputError, match=message):
        lab.replay(tmp_path / "bad.npz")


def test_calibration_finds_known_costs():
    """Two peers in step: 2 ms for 1,000 messages of α and β, 0.5 ms to send, and 9 ms until the packet is read."""
    journals = (Journal(True), Journal(True))
    for shard, journal in enumerate(journals):
        for turn in range(20):
            received = [((RECEIVE, 1 - shard, turn - 4), 1e-3)] if turn >= 4 else []
            for event, offset in [*received, ((STEP, 2_000_000, 1000), 2e-3), ((SEND, 1), 2e-3)]:
                journal.events.append(event)
                journal.times.append(turn * 2.5e-3 + offset)
    network = lab.calibrate(replace(lab.Recording.load(STORED), _journals=journals))
    assert (network.update_time, network.packet_time, network.latency) == pytest.approx((1e-6, 5e-4, 8e-3))
