"""Probes on shards that stay in their actors, one of which is lost on the way."""

import os
import signal
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import distbp
from distbp import gallery
from distbp.engines.ray.fleet import Fleet
from distbp.methods.probes.outlook import Outlook
from distbp.probes import steps
from tests.models import dense_logdet
from tests.probes.cases import with_hubs

pytestmark = pytest.mark.usefixtures("ray_cluster")
RAY = {"engine": "ray", "risk": 1e-9, "tile_size": 16}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    J = with_hubs(gallery.volume((14, 14, 14)), 2)
    return J, distbp.shard(J, tmp_path_factory.mktemp("probes") / "shards", partitions=3)


def lose_an_actor(monkeypatch, after):
    """One of the fleet's own actors dies before that many products with J have been asked for."""
    call, seen = Fleet.call, []

    def struck(fleet, function, *arguments, **options):
        seen.append(function)
        if function is steps.multiply and seen.count(function) == after:
            os.kill(call(fleet, lambda site: os.getpid())[-1], signal.SIGKILL)
        return call(fleet, function, *arguments, **options)

    monkeypatch.setattr(Fleet, "call", struck)


def test_a_lost_actor_changes_no_bit(model, monkeypatch):
    J, folder = model
    calm = distbp.logdet(folder, 1e-3, **RAY)
    assert (
        calm.status == "probed" and calm.lower <= dense_logdet(J) <= calm.upper and "3 shards" in calm.summary
    )
    lose_an_actor(monkeypatch, 3)
    struck = distbp.logdet(folder, 1e-3, **RAY)
    assert struck == calm and struck.report["restarts"] == 1


def test_variances_and_covariances(model):
    J, folder = model
    K, (i, k) = np.linalg.inv(J.toarray()), J.nonzero()
    m = distbp.marginals(folder, tol=0.2, covariance=True, **RAY)
    assert (
        m.status == "probed"
        and (m.variance_lower <= K.diagonal()).all()
        and (K.diagonal() <= m.variance_upper).all()
    )
    assert (abs(m.covariance[i, k] - K[i, k]) / np.sqrt(K[i, i] * K[k, k])).max() <= m.error <= 0.2


def test_a_plan_outlives_an_actor(model, monkeypatch):
    J, folder = model
    other = J + sp.diags_array(0.05 * J.diagonal())
    with (
        warnings.catch_warnings(action="error", category=distbp.DistbpWarning),
        distbp.plan(folder, 1e-3, **RAY) as plan,
    ):
        result, G = plan.logdet_and_gradient(other)
        lose_an_actor(monkeypatch, 2)
        again, H = plan.logdet_and_gradient(other)
    assert result.status == "probed" and result.lower <= dense_logdet(other) <= result.upper
    assert again == result and again.report["restarts"] == 1 and (G != H).nnz == 0
    K, (i, k) = np.linalg.inv(other.toarray()), J.nonzero()
    assert np.sqrt(np.mean((G[i, k] - K[i, k]) ** 2 / (K[i, i] * K[k, k]))) < 0.02


def test_dense_rows_beside_a_proven_cover(tmp_path):
    J = with_hubs(gallery.grid((45, 45), rho=0.9), 2)
    result = distbp.logdet(distbp.shard(J, tmp_path / "shards", partitions=3), engine="ray", tile_size=100)
    assert result.status == "refined" and "2 dense rows" in result.summary
    assert result.lower <= dense_logdet(J) <= result.upper
    m = distbp.marginals(tmp_path / "shards", tol=1e-3, engine="ray", tile_size=100)
    truth = np.linalg.inv(J.toarray())
    assert m.status == "refined" and "2 dense rows" in m.summary
    assert (m.variance_lower <= truth.diagonal()).all() and (truth.diagonal() <= m.variance_upper).all()


def test_a_matrix_in_memory_goes_to_the_actors():
    J = gallery.geostatistics(900)
    m = distbp.marginals(J, tol=0.05, partitions=3, **RAY)
    truth = np.linalg.inv(J.toarray()).diagonal()
    assert "3 shards" in m.summary and (m.variance_lower <= truth).all() and (truth <= m.variance_upper).all()


def test_coarse_levels_stay_in_the_actors_and_survive_a_loss(model, monkeypatch):
    """These shards are too small to be given any by choice."""
    J, folder = model
    monkeypatch.setattr(Outlook, "kinds", lambda _, option: [option._replace(coarse=1)])
    calm = distbp.logdet(folder, 1e-3, **RAY)
    assert calm.report["coarse_levels"] and calm.lower <= dense_logdet(J) <= calm.upper
    lose_an_actor(monkeypatch, 5)
    struck = distbp.logdet(folder, 1e-3, **RAY)
    assert struck == calm and struck.report["restarts"]
