"""Showing that J is positive definite by the cheapest means at hand: a witness, one block or probes."""

from distbp.blocks.budget import Budget
from distbp.blocks.whole import Whole
from distbp.engines.shards import Shards
from distbp.methods.one_block import LAST_RESORT, QUICK_STEPS, TRIFLE, WARY, OneBlock
from distbp.methods.probes.spectrum import floor_work, probe_floor

WITNESS_SHARE = 1 / 4
"""Of the budget, for finding a witness or a disproof."""
_DEAR = 20 * TRIFLE
_DISPROOF_SHARE = 1 / 30
"""A dear factorisation comes after a look for a disproof, which gets this share of its cost."""
_RIVAL_SHARE = 1 / 20


def prove(model: Shards, budget: Budget, block: OneBlock, disprove: bool = True) -> Whole | None:
    """Find a witness, or else return the block that will settle whether J is definite, or else try to disprove it."""
    steps = model.affordable_steps(WITNESS_SHARE * budget.work)
    if model.find_witness(min(steps, QUICK_STEPS)):
        return None
    if whole := block.within(budget.work, LAST_RESORT):
        if whole.work > _DEAR:
            model.try_to_disprove(model.affordable_steps(_DISPROOF_SHARE * whole.work, least=0))
        return whole
    if not (steps > QUICK_STEPS and model.find_witness(steps)) and disprove:
        model.try_to_disprove(steps)
    return None


def prove_floor(model: Shards, budget: Budget, block: OneBlock) -> Whole | None:
    """`prove`, for bounds that need a floor under the eigenvalues. Where the risk allows, probes may find it."""
    if model.probed_floor:
        return None
    if budget.risk:
        if model.find_witness(rival_steps(model, floor_work(model))):
            return None
        if whole := block.within(max(WARY * floor_work(model), TRIFLE)):
            return whole
        if probe_floor(model, budget):
            return None
    whole = prove(model, budget, block, disprove=budget.risk == 0)
    if whole is None and model.margin is None and budget.risk != 0:
        probe_floor(model, budget)
    return whole


def rival_steps(model: Shards, work: float) -> int:
    """For finding a witness that might make probes of this price needless."""
    return min(model.affordable_steps(_RIVAL_SHARE * work, least=0), QUICK_STEPS)
