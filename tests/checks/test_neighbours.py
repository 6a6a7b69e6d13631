"""What a sweep hands on from point to point."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import jaxis as jx
from jaxis._checks.fan import FanPaths
from jaxis._checks.neighbours import Neighbour
from jaxis._checks.witnesses import Witnesses
from jaxis._deviations import carrying, geometry
from jaxis._deviations.geometry import Geometry
from jaxis._mixtures.auto import design_from
from jaxis._simulation.budget import Budget
from jaxis._simulation.problem import Problem

NORMAL, PLANE = jx.Normal(0.0, 1.0), jx.Normal([0.0, 0.0], 1.0)


def two_sided(high, low=5.0, std=1.0):
    return jx.Normal(0.0, std), jx.Tail(lambda mu: jnp.maximum(mu - high, -low - mu), 0.0, 1)


@pytest.fixture
def searches(monkeypatch):
    seen, survey = [], geometry.survey
    monkeypatch.setattr(geometry, "survey", lambda lines: seen.append(lines) or survey(lines))
    return seen


@pytest.mark.parametrize(("high", "low", "std"), [(5.5, 5.5, 1.0), (3.0, 3.0, 1.0), (500.0, 505.0, 100.0)])
def test_an_event_of_the_same_shape_is_not_searched_again(high, low, std, searches):
    boundary = Geometry(Problem(*two_sided(5.0))).boundary
    found = Geometry(Problem(*two_sided(high, low, std)), boundary).survey
    assert len(searches) == 1 and found.floor == pytest.approx((high / std) ** 2 / 2, abs=0.05)
    assert set(np.sign(found.relevant(1).theta.ravel())) == {-1, 1}


def test_an_event_of_another_shape_is_searched(searches):
    facing = lambda angle: Problem(PLANE, jx.Tail(lambda mu: mu @ np.array([np.cos(angle), np.sin(angle)]), 5.0, 1))
    boundary = Geometry(facing(0.0)).boundary
    assert Geometry(facing(0.01), boundary).survey.floor == pytest.approx(12.5, abs=0.1) and len(searches) == 1
    assert Geometry(facing(0.6), boundary).survey.floor == pytest.approx(12.5, abs=0.1) and len(searches) == 2


@pytest.mark.parametrize(("last", "slides"), [(5.3, False), (5.25, True), (4.0, True)])
def test_a_boundary_that_moves_as_it_did_takes_one_trial(last, slides, monkeypatch):
    boundary, slid, slide = None, [], carrying.slide
    for z in (5.0, 5.1, 5.2):
        boundary = Geometry(Problem(*two_sided(z, z)), boundary).boundary
    monkeypatch.setattr(carrying, "slide", lambda *a, **k: slid.append(1) or slide(*a, **k))
    found = Geometry(Problem(*two_sided(last, last)), boundary)
    assert found.is_carried and bool(slid) == slides
    assert np.abs(found.survey.relevant(1).theta) == pytest.approx(1.0015 * last, rel=0.0016)


def test_a_neighbours_fan_changes_no_exploring_path():
    key, crossing = np.zeros(2, np.uint32), lambda c, n1=400: Problem(NORMAL, jx.Crossing(lambda mu: mu**2, c, 5, n1))
    first = FanPaths(before := Geometry(crossing(30.0)), key)
    first._paths(-15.5)
    for problem, own_key, log_mean, serves in [
        (crossing(31.0), key, -16.2, True),
        (crossing(40.0), key, -20.0, False),
        (crossing(31.0), key + 1, -16.2, False),
        (crossing(31.0, 300), key, -16.2, False),
        (Problem(jx.Normal(0.0, 1.1), before.event), key, -16.2, False),
    ]:
        paths = FanPaths(Geometry(problem, known=before.rate_function), own_key, first.used)
        with paths.running_ahead():
            ends = paths._paths(log_mean)
        assert (paths.used is first.used) == serves
        jax.tree.map(np.testing.assert_array_equal, ends, FanPaths(Geometry(problem), own_key)._paths(log_mean))


def test_every_point_of_a_ruin_keeps_the_root_that_spares_it_the_ladder(monkeypatch):
    monkeypatch.delattr(Witnesses, "_ask")
    capitals = [20.0, 22.0, 24.0]
    for capital, point in zip(capitals, jx.batch.sweep(jx.examples.ruin, {"capital": capitals}, 0), strict=True):
        assert_close(point.estimate, 0.8 * np.exp(-0.2 * capital))


def test_a_sweep_searches_once_and_every_point_is_right(searches):
    levels = np.linspace(4, 6, 9)
    points = jx.batch.sweep(lambda z: two_sided(z, z), {"z": levels}, 0, rel_error=0.006)
    assert len(searches) == 1
    for z, point in zip(levels, points, strict=True):
        assert_close(point.estimate, 2 * stats.norm.sf(z))


def test_a_part_that_the_neighbour_lacked_is_found():
    def problem(low):
        return NORMAL, jx.Tail(lambda mu: jnp.where(mu > 0, mu - 5, jnp.where(low < 100, -low - mu, -5.0)), 0.0, 1)

    without, with_it = jx.batch.sweep(problem, {"low": [1e9, 5.0]}, 0, rel_error=0.006)
    assert_close(without.estimate, stats.norm.sf(5))
    assert_close(with_it.estimate, 2 * stats.norm.sf(5))
    assert isinstance(with_it.estimate.proposal, jx.proposals.FiniteMixture)


@pytest.mark.parametrize(
    ("problem", "name", "values", "truth"),
    [
        (two_sided, "high", [5.0, 5.05, 5.1, 4.0], stats.norm.sf([4, 5]).sum()),
        pytest.param(
            lambda limit: jx.examples.cusum(limit, horizon=60), "limit", [13, 14, 14.5, 15],
            exact.first_passage(*exact.cusum(15), 60), marks=pytest.mark.slow,
        ),
    ],
    ids=["fixed", "learned"],
)  # fmt: skip
def test_a_resumed_sweep_ends_as_an_unbroken_one(problem, name, values, truth, tmp_path):
    sweep = lambda values, **options: jx.batch.sweep(problem, {name: values}, 0, rel_error=0.006, **options)
    unbroken = sweep(values)
    sweep(values[:2], checkpoint=tmp_path)
    for a, b in zip(unbroken, sweep(values, checkpoint=tmp_path), strict=True):
        assert a.estimate.paths == b.estimate.paths
        assert a.estimate.log_probability == pytest.approx(b.estimate.log_probability, abs=1e-8)  # sums round by slice
    assert_close(unbroken[-1].estimate, truth)


@pytest.mark.slow
def test_a_sweep_refines_its_mixture_once_that_pays_and_resumes_with_it(tmp_path, monkeypatch):
    levels = np.linspace(60, 70, 20)
    sweep = lambda c, **options: jx.batch.sweep(jx.examples.regime_switching, {"c": c}, 0, rel_error=0.006, **options)
    unbroken = sweep(levels)
    sweep(levels[:18], checkpoint=tmp_path)
    for a, b in zip(unbroken, sweep(levels, checkpoint=tmp_path), strict=True):
        assert a.estimate.log_probability == pytest.approx(b.estimate.log_probability, abs=1e-8)
    assert_close(unbroken[-1].estimate, 1.35944e-7)  # exact.table_2(70, 10, 100), which takes a minute
    monkeypatch.setattr(Neighbour, "mixture_for", lambda *_: None)
    later_paths = lambda points: sum(point.estimate.paths for point in points[10:])
    assert later_paths(unbroken) < later_paths(sweep(levels)) / 2


def test_atoms_are_stretched_with_the_event_in_any_units():
    before = Geometry(Problem(*two_sided(5.0)))
    neighbour = Neighbour.of(before, jx.proposals.FiniteMixture([5.1, -5.1], [0.0, 0.0]))
    after = Geometry(Problem(*two_sided(600.0, 600.0, 100.0)), neighbour.boundary, neighbour.rate_function)
    assert neighbour.mixture_for(after).thetas == pytest.approx([0.0612, -0.0612], rel=0.005)
    assert neighbour.mixture_for(Geometry(Problem(*two_sided(2.0)), neighbour.boundary)) is None


@pytest.mark.parametrize("thetas", [[5.0], [2.0, -2.0]], ids=["one side", "too weak"])
def test_a_poor_inheritance_does_no_harm(thetas):
    problem = two_sided(5.0)
    inherited = jx.proposals.FiniteMixture(thetas, np.zeros(len(thetas)))
    mixture, _ = design_from(Geometry(Problem(*problem)), inherited, np.zeros(2, np.uint32), Budget(0.01))
    result = jx.estimate(*problem, 0, proposal=mixture, rel_error=0.006)
    assert_close(result, 2 * stats.norm.sf(5))
    assert result.relative_variance < 7  # the best pair of tilts has 5.6
