"""A proposal that misses a way in is warned of on every key, and only because of a witness that owes it nothing."""

import warnings

import exact
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_close, score

import jaxis as jx
from jaxis._checks import particles, witnesses
from jaxis._checks.evidence import Evidence, Verdict
from jaxis._sampling.candidates import judged
from jaxis._simulation.budget import Budget, Forecast
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import Plan, Problem
from jaxis._splitting.hits import Hits

CENTRE = np.array([-4, 4, -4]) / 3**0.5
REGIONS = {
    "ball": (3, lambda x: jnp.linalg.norm(x - CENTRE) < 0.25, stats.ncx2.cdf(0.25**2, 3, 16)),
    "window": (4, lambda x: jnp.abs(x[0] + 4) < 0.001, stats.norm.sf(3.999) - stats.norm.sf(4.001)),
}


def tail_or(name):
    size, region, chance = REGIONS[name]
    event = jx.Passage(lambda x, n: (x[0] > 5) | region(x), n1=1)
    return jx.Normal(np.zeros(size), 1.0), event, stats.norm.sf(5) + chance


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jx.JaxisWarning)
        return jx.estimate(*arguments, **options)


def is_warned(result):
    return any("does not cover a way into the event" in sentence for sentence in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("name", REGIONS)
def test_a_single_tilt_that_misses_a_small_region(name, monkeypatch):
    model, event, truth = tail_or(name)
    single = jx.proposals.FiniteMixture([5 * np.eye(model.shape[0])[0]], [0.0])
    assert all(is_warned(quietly(model, event, key, proposal=single)) for key in range(5))
    monkeypatch.setattr(witnesses.Witnesses, "verdict", lambda *_, **__: Verdict(proof="Nothing looked."))
    unwatched = quietly(model, event, 0, proposal=single)
    assert score(unwatched, truth) < -20 and not unwatched.warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", REGIONS)
def test_the_automatic_choice_finds_it(name):
    model, event, truth = tail_or(name)
    for key in range(3):
        assert_close(jx.estimate(model, event, key, rel_error=0.006), truth)


@pytest.mark.slow
def test_a_policy_with_a_route_removed(monkeypatch):
    """The policy was taught one of two charts. Its ladder is taken away, so only particles can find the other."""
    model = jx.Process(np.zeros(2), jx.Normal(np.full(2, -0.5), 1.0), lambda x, e, n: jnp.maximum(x + e, 0))
    watching = lambda second: jx.Passage(lambda x, n: jnp.maximum(x[0], second * x[1]) - 15, n1=60)
    tilts = jx.proposals.learned(model, watching(0.0), 0, rel_error=0.02)
    tilts = tilts._replace(ladder=tilts.ladder._replace(tilts=0 * tilts.ladder.tilts), slopes=0 * tilts.slopes)
    one = exact.first_passage(*exact.cusum(15), 60)
    for key in range(3):
        result = quietly(model, watching(1.0), key, proposal=tilts, paths=20_000)
        assert result.probability < 1.5 * one and is_warned(result) and "splitting in time" in result.warnings[0]
    monkeypatch.setattr(witnesses, "FEW_TURNS", 1000)
    assert not is_warned(quietly(model, watching(1.0), 0, proposal=tilts, paths=20_000))


def test_a_check_that_could_not_look_has_not_passed():
    """Only the given tilt knows of this needle."""
    event = jx.Passage(lambda x, n: jnp.abs(x - 4).max() < 1, n1=1)
    needle = jx.proposals.FiniteMixture([np.full(8, 3.3)], [0.0])
    with pytest.warns(jx.JaxisWarning, match="no check could have seen"):
        result = jx.estimate(jx.Normal(np.zeros(8), 1.0), event, 0, proposal=needle, rel_error=0.05)
    assert all("could not have seen" in sentence for sentence in result.checks) and result.checks


@pytest.mark.slow
@pytest.mark.parametrize(("spent", "grows"), [(0.8, True), (0.9, False)])
def test_a_witness_with_hardly_any_clans_goes_on_after_training_has_had_to_stop(spent, grows, monkeypatch):
    problem = Problem(*jx.examples.cusum(10, horizon=40))
    plan = Plan(jx.proposals.direct(problem.model), None, np.dtype(np.float64))
    clans = lambda: particles.from_ensemble(problem, None, plan, None, np.zeros(2, np.uint32), -8.0).hits.effective
    monkeypatch.setattr(problem.clock, "spent", lambda share=1.0: True)
    at_first = clans()
    monkeypatch.setattr(particles, "HARDLY_ANY", 1.5 * at_first)
    monkeypatch.setattr(problem.clock, "spent", lambda share=1.0: spent >= share)
    assert (clans() >= 1.5 * at_first) == grows


def test_a_plan_with_an_unreliable_pilot_is_heard_in_full_only_if_it_runs(monkeypatch):
    asked = []

    def source(name, clans):
        masses = np.full(clans, -10 - np.log(clans))
        hits = Hits(Batch((), (), (), (), masses), np.arange(clans))
        return lambda: asked.append(name) or [Evidence(name, hits, np.full(clans, -10.0), None)]

    heard = witnesses.Witnesses(Problem(*jx.examples.cusum(10, horizon=40)), np.zeros(2, np.uint32))
    monkeypatch.setattr(heard, "_sources", lambda *_: [source("weak", 2), source("sharp", 400)])
    plan, pilot = Plan(jx.proposals.direct(heard.problem.model), None), Forecast(5.0, 100.0, -10.0, 3.0, -10.0)
    rejected = judged(heard, Budget(0.01), plan, pilot)
    assert asked == ["weak"] and rejected.is_disputed and not rejected.is_sound
    assert judged(heard, Budget(0.01), plan, pilot._replace(support=500.0)).is_sound and asked[-1] == "sharp"
