"""The policy's kernel takes the strides of an ensemble again, and weighs them as it would its own paths."""

import functools

import jax
import numpy as np
import pytest

import jaxis as jx
from jaxis._cross_entropy import teaching
from jaxis._cross_entropy.exploring import Explorer
from jaxis._simulation.problem import Problem
from jaxis._splitting.ensemble import Ensemble

KEY = np.ones(2, np.uint32)
CUSUM = jx.examples.cusum(7, horizon=16)
QUEUE = jx.JumpProcess(1, [1, -1], lambda x: [1.0, 3.0 * (x > 0)]), jx.Ruin(9, horizon=3.0)


class Ends:
    """Keeps the last coordinate of the state in which each stride ends."""

    def __init__(self):
        self.seen = {}

    def see(self, strides, tape):
        for lane in np.flatnonzero(tape.moved[0]):
            self.seen[strides[lane]] = jax.tree.leaves(tape.position.sum)[-1][tape.moved[:, lane].sum() - 1, lane]


def retaken_share(ensemble, tilts):
    strides = ensemble.genealogy.strides
    teaching._replay(ensemble, tilts, [ends := Ends(), ends])
    return np.isclose([ends.seen[k] for k in range(len(strides.hit))], strides.features[-1], atol=1e-6).mean()


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "pushed"), [(CUSUM, False), (CUSUM, True), (QUEUE, False)])
def test_a_replay_ends_each_stride_where_the_particle_did(problem, pushed):
    explorer = Explorer(problem := Problem(*problem), KEY)
    tilts = explorer.untrained(last := explorer.first_last(), KEY)
    ensemble = teaching.ensemble_for(problem, tilts, last, KEY)
    if pushed:
        ensemble = Ensemble(problem, last, KEY, functools.partial(teaching._ladder_tries, tilts))
    assert retaken_share(ensemble, tilts) > 0.9999  # rounding may tip a choice
    ensemble.key = KEY + 1
    assert retaken_share(ensemble, tilts) < 0.7


@pytest.mark.slow
def test_the_masses_of_hits_times_their_ratios_are_the_chance_that_the_policy_hits():
    tilts = jx.proposals.learned(*CUSUM, 0, rel_error=0.02)
    ensemble = teaching.ensemble_for(Problem(*CUSUM), tilts, None, KEY).grow(10_000)
    hits, log_ratios = ensemble.traced, teaching.policy_log_ratios(ensemble, tilts)
    chance = jx.simulate(*CUSUM, tilts.exploring(0.0), 0, 50_000).hit.mean()
    assert np.exp(hits.log_masses + log_ratios).sum() == pytest.approx(chance, rel=0.04)
