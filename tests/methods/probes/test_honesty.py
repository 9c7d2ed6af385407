"""The stated risk against the frequency of misses, with probes forced on models small enough for dense algebra."""

import csv
import functools

import numpy as np
import pytest

import distbp
from distbp import NotPositiveDefiniteError, gallery
from distbp.methods.probes.measure import finish, measure
from distbp.methods.probes.outlook import attempt_risk, look_out
from distbp.methods.probes.trial import Trial
from distbp.methods.variances.probed import bid_for_variances, probe_variances
from distbp.model.gate import admit
from distbp.probes.coarse.build import coarsened
from distbp.probes.columns import Recipe
from distbp.probes.frame import frame_of, open_frames
from distbp.probes.whitened import whiten
from distbp.sharded.site import Alone
from tests.models import KINDS, dense_logdet, random_model
from tests.probes.cases import Crew, budget, hidden_eigenvalue, with_hubs

RISK = 0.1
RECIPES = (Recipe(1, 4), Recipe(1, 8), Recipe(4, 3), Recipe(16, 6))


def trial_of(crew, seed):
    """It stops at the first step that gives a lower bound, which is the most dangerous moment."""
    trial = Trial(
        coarsened(whiten(crew, open_frames(crew, np.empty(0, int)), RECIPES[seed % 4]), seed // 16 % 3),
        attempt_risk(RISK, 0),
        (seed,),
        400,
    )
    trial.batch(lambda trial: trial.definite)
    return trial


@functools.cache
def outcomes():
    """For each model: the truth, then the value and its bounds."""
    rows = []
    for seed in range(2000):
        if seed % 10:
            J = random_model(seed, KINDS[seed // 4 % 4], 20 + seed % 60)
        else:
            J = hidden_eigenvalue(10.0 ** -(2 + seed % 7), seed, (9, 9), 30)
        model = admit(J)
        trial = trial_of(Alone(model.graph, diagonal=model.diagonal), seed + seed // 20)
        rows.append([dense_logdet(J) - model.log_scale()[0], *trial.bounds()])
    return np.transpose(rows)


def misses(narrowing):
    truth, value, lower, upper = outcomes()
    return np.mean(
        (truth < value - (value - lower) / narrowing) | (truth > value + (upper - value) / narrowing)
    )


def test_misses_stay_below_the_risk():
    assert np.isfinite(outcomes()[2]).mean() > 0.98
    assert misses(1) < RISK / 10


def test_a_narrowed_interval_fails_the_same_test():
    assert misses(16) > RISK


def test_a_hidden_eigenvalue_at_or_below_zero_seldom_gets_a_lower_bound():
    fooled = hasty = 0
    for seed in range(96):
        crew = Crew(hidden_eigenvalue([0.0, -1e-9, -1e-6, -1e-3][seed // 4 % 4], seed, (25, 25), 80))
        model = crew.whitened(RECIPES[seed % 4 // 2]) if seed % 3 else coarsened(crew.whitened(RECIPES[3]), 1)
        early = Trial(model, attempt_risk(RISK, 0), (seed,), 3)
        try:
            early.batch(lambda trial: False)
            hasty += 1
            late = Trial(model, attempt_risk(RISK, 0), (seed,), 400)
            late.batch(lambda trial: trial.definite)
        except NotPositiveDefiniteError:
            continue
        fooled += late.bounds()[1] > -np.inf
    assert fooled < RISK * 96 / 2
    assert hasty > 48, "three steps should see nothing amiss, or the eigenvalue is not hidden"


def test_looking_again_and_again_does_not_raise_the_misses():
    """Each run adds probes until its own interval is narrow enough."""
    J, missed, probes = gallery.matern(100, reach=8), 0, set()
    crew, truth = Crew(J), dense_logdet(J)
    for seed in range(40):
        trial = trial_of(crew, 4 * seed + 3)
        _, lower, upper = trial.bounds()
        _, lower, upper = finish(trial, (upper - lower) / 2 / (1.5 + seed % 3), np.inf)
        missed += not lower <= truth - crew.scale <= upper
        probes.add(trial.probes)
    assert missed < RISK * 40 and len(probes) > 2


def test_the_whole_method_is_honest_on_several_shards():
    missed = 0
    for seed in range(40):
        J = (
            random_model(seed, KINDS[seed % 4])
            if seed % 5
            else with_hubs(gallery.matern(500, reach=5), 2, seed)
        )
        crew, error = Crew(J, 1 + seed % 3), 10.0 ** -(seed % 3)
        _, lower, upper = measure(crew, look_out(crew, budget(RISK, seed), error), error).bounds
        missed += not lower <= dense_logdet(J) - crew.scale <= upper
        assert upper - lower <= 2 * error, seed
    assert missed < RISK * 40


def test_all_the_variances_of_a_model_are_inside_together():
    missed = narrowed = 0
    for seed in range(20):
        J = [gallery.volume((7, 7, 6), seed=seed), gallery.expander(400, rho=0.9, signed=True, seed=seed)][
            seed % 2
        ]
        crew, spending = Crew(J, 1 + seed % 3, tile_size=(8, 1)[seed % 2]), budget(RISK, seed)
        prospect = bid_for_variances(crew, spending, 0.1, False, np.inf).outlook
        assert probe_variances(crew, spending, prospect, 0.1, False).error <= 0.1
        spreads, truth = (
            [frame_of(site).notes["spread"] for site in crew.sites],
            np.linalg.inv(crew.scaled()).diagonal(),
        )
        lower, upper = (
            np.concatenate([getattr(spread, name) for spread in spreads]) for name in ("lower", "upper")
        )
        missed += bool(((truth < lower) | (truth > upper)).any())
        narrowed += bool((truth > lower + (upper - lower) / 4).any())
    assert missed < RISK * 20 < narrowed


@pytest.mark.filterwarnings("ignore::distbp.DistbpWarning")
def test_every_public_matrix_is_inside_its_interval(shared):
    with (shared / "data/EXPECTED.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if not row["options"].startswith("--sar")]
    assert len(rows) > 20
    for row in rows:
        J = (
            distbp.read(shared / "data" / row["file"])
            if not row["options"]
            else distbp.car(shared / "data" / row["file"], 0.9)
        )
        crew, truth = Crew(J), float(row["logdet"])
        error = 1e-2 * crew.n
        _, lower, upper = measure(crew, look_out(crew, budget(), error), error).bounds
        assert -np.inf < lower - 1e-10 * abs(truth) <= truth - crew.scale <= upper + 1e-10 * abs(truth), row[
            "file"
        ]
