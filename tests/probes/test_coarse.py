"""A whitener with coarse levels, against dense algebra."""

import gc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp

import distbp
from distbp import gallery
from distbp.methods.probes.outlook import look_out
from distbp.methods.probes.spectrum import is_tight
from distbp.methods.probes.trial import Trial
from distbp.probes.coarse import build
from distbp.probes.coarse.build import coarsened
from distbp.probes.columns import Recipe
from distbp.probes.frame import close_frame
from distbp.probes.steps import whitener_of
from tests.models import KINDS, random_model
from tests.probes.cases import Crew, budget, flipped, with_hubs

MODELS = {
    "matern": lambda: gallery.matern(300, reach=10),
    "poisson": lambda: flipped(gallery.poisson((6, 7, 8)), 0),
    "chain": lambda: gallery.grid(330, rho=0.999),
    "expander": lambda: gallery.expander(150, rho=0.9, signed=True),
    "diagonal": lambda: sp.csr_array(sp.diags_array(np.arange(1.0, 40))),
    **{kind: lambda kind=kind: random_model(3, kind) for kind in KINDS},
}


@pytest.fixture
def many_levels(monkeypatch):
    """Small models get as many levels as large ones do."""
    monkeypatch.setattr(build, "_TILE", 3)
    monkeypatch.setattr(build, "_FEW_TILES", 2)
    monkeypatch.setattr(build, "_DEEPER", 0)


def missed(crew, model):
    """f at the eigenvalues of M."""
    values = np.linalg.eigvalsh(crew.matrix(model.apply, "v", "w"))
    return values - 1 - np.log(values)


@pytest.mark.usefixtures("many_levels")
@pytest.mark.parametrize(("tile", "count", "partitions"), [(5, 1, 1), (16, 2, 3), (3, 4, 1), (8, 3, 2)])
@pytest.mark.parametrize("name", MODELS)
def test_the_identity_holds_with_every_level(name, tile, count, partitions):
    crew = Crew(MODELS[name](), partitions)
    model, A = coarsened(crew.whitened(Recipe(tile, 5)), count), crew.scaled()
    G = crew.matrix(model.spread, "v", "x")
    M = G.T @ A @ G
    assert np.linalg.norm(crew.matrix(model.gather, "y", "w") - G.T, 2) <= 2 * model.product_rounding
    assert np.linalg.norm(crew.matrix(model.apply, "v", "w") - M, 2) < model.rounding(model.norm)
    assert np.linalg.norm(abs(G), 2) <= model.norm
    assert model.upper - missed(crew, model).sum() == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-8)
    assert model.upper == pytest.approx(
        np.trace(M) - len(M) - 2 * np.linalg.slogdet(G)[1], abs=1e-10 + model.doubt
    )
    assert model.doubt < 1e-3


@pytest.mark.usefixtures("many_levels")
def test_levels_follow_each_other_and_stop_before_rounding_would_hide_the_spectrum():
    crew = Crew(gallery.poisson((24, 24)))
    levels = [coarsened(crew.whitened(Recipe(4, 4)), 1, most).count("levels") for most in (1e12, 2e3, 1.0)]
    assert levels[0] > levels[1] > levels[2] == 0
    assert coarsened(crew.whitened(Recipe(4, 4)), 1, 2e3).count("square") <= 2e3


@pytest.mark.parametrize(("partitions", "gain"), [(1, 1.3), (2, 1.1)])
def test_more_directions_leave_the_probes_less_to_measure(partitions, gain):
    """Shards gain less, since each has a coarse model of its own."""
    crew = Crew(gallery.matern(900, reach=20), partitions)
    sizes = [
        np.linalg.norm(missed(crew, coarsened(crew.whitened(Recipe(32, 9)), count))) for count in (0, 1, 4)
    ]
    assert sizes[0] > gain * sizes[1] > gain**2 * sizes[2]


def test_columns_that_are_made_again_give_the_same_level():
    crew, images = Crew(gallery.poisson((30, 30, 12))), []
    for share in (1.0, 0.4):
        model = coarsened(crew.whitened(Recipe(16, 8), kept_share=share), 1)
        model.draw("v", (1,))
        model.apply("v", "w")
        images.append(crew.get("w").copy())
    assert model.count("levels") and np.array_equal(*images)


def test_a_coarse_model_that_is_indefinite_is_left_to_the_probes():
    J = gallery.grid((40, 40), r=0.2535)
    crew = Crew(J)
    assert not coarsened(crew.whitened(Recipe(16, 4)), 1).count("levels")
    with pytest.raises(distbp.NotPositiveDefiniteError):
        distbp.logdet(J, 1e-3, risk=1e-9, tile_size=16)


def test_a_long_range_model_gets_a_coarse_level_and_the_same_bits_on_any_workers():
    shape = (48, 48, 48)
    one, two = (distbp.logdet(gallery.poisson(shape), 1e-4, risk=1e-9, workers=count) for count in (1, 2))
    assert one == two and one.status == "probed" and one.report["coarse_levels"] > 1
    assert one.lower <= gallery.poisson_logdet(shape) <= one.upper


def test_dense_rows_are_solved_for_through_a_coarse_level():
    J = with_hubs(gallery.poisson((14, 14, 14)), 2)
    crew = Crew(J, 2)
    trial = Trial(coarsened(crew.whitened(Recipe(16, 6)), 1), 1e-9, (0,), 200)
    trial.batch(is_tight)
    trial.solve_dense_rows(1e-6)
    _, lower, upper = trial.bounds()
    assert trial.model.count("levels") and lower <= np.linalg.slogdet(crew.scaled())[1] <= upper < lower + 30


def test_a_coarse_level_keeps_to_the_memory_however_much_work_is_allowed():
    crew = Crew(gallery.poisson((24, 24, 24)))
    for memory, fits in ((1e9, True), (1e6, False)):
        outlook = look_out(crew, budget(work=np.inf, memory=memory), 5.0)
        offers = [outlook.offers(option._replace(coarse=1), 1e-9, 0.0)[-1] for option in outlook.options]
        assert all(np.isfinite(offer.width) == fits for offer in offers)


def test_closing_the_frame_frees_every_level_without_the_collector():
    crew = Crew(gallery.poisson((12, 12, 12)))
    coarsened(crew.whitened(Recipe(16, 6)), 1)
    inner = weakref.ref(whitener_of(crew.sites[0]).coarse.frame)
    gc.disable()
    try:
        crew.call(close_frame)
        assert inner() is None
    finally:
        gc.enable()
