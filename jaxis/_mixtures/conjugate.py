"""Designing a normal mixing density for Gaussian steps, which covers manifolds of any dimension.

In coordinates where a step has mean 0 and unit covariance, a path that draws θ from N(m, v) has S_n ~ N(nm, n + n²v)
in each coordinate. A few such components are placed on the cheap points of the survey, and then fitted to the paths
of the event by expectation-maximisation.
"""

from typing import NamedTuple

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._deviations.straight_paths import join
from jaxis._mixtures.cover import patches
from jaxis._mixtures.forecasting import forecast
from jaxis._mixtures.pilot import PILOT, Pilot, run_pilot
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.gaussian import COMPONENTS, GaussianMixture
from jaxis._proposals.interface import ratio_cost
from jaxis._simulation.budget import Forecast

_DEPTH = 5  # nats above the floor, within which points shape the first components
_FITS = 3
_EM_TURNS = 6
_CLIPPED = 10  # the largest weights are cut to the tenth largest, so that none decides the fit
_LEAST_SUPPORT = 20  # effective paths, from which a component moves half of the way to its estimate
_KEPT_SHARE = 0.03  # of its earlier weight, so that no component dies for want of paths in one pilot


class _Shape(NamedTuple):
    """Components with diagonal covariances in one basis, in which a step has unit covariance."""

    basis: np.ndarray
    centres: np.ndarray
    variances: np.ndarray
    log_weights: np.ndarray

    def proposal(self, geometry: Geometry) -> GaussianMixture:
        centres = (self.centres @ self.basis.T).reshape(-1, *geometry.model.shape)
        return GaussianMixture(centres, self.basis * np.sqrt(self.variances)[:, None], self.log_weights)


def _from_survey(geometry: Geometry) -> _Shape:
    """For each scale of time, a round component and one shaped like the cheap points."""
    found, rate_function = geometry.survey, geometry.rate_function
    points = join([found.relevant(_DEPTH), found.held_out.at(found.held_out.cost < found.floor + _DEPTH)])
    weights = np.exp(found.floor - points.cost)
    u = points.theta @ rate_function.axes
    scaled = u * np.sqrt(weights * points.time)[:, None]
    turn = np.linalg.eigh(scaled.T @ scaled)[1]
    octaves = np.log2(points.time / points.time.min())
    scales = (octaves / max(1.5, octaves.max() / 5.9)).astype(int)  # at most six
    centres, variances, masses = [], [], []
    for scale in np.unique(scales):
        v, w = (u @ turn)[scales == scale], weights[scales == scale]
        centre, second = np.average(v, 0, w), np.average(v**2, 0, w)
        centres += [centre, 0 * centre]
        variances += [np.maximum(second - centre**2, 0), np.full(len(centre), second.mean())]
        masses += [w.max()] * 2
    return _Shape(rate_function.basis @ turn, np.array(centres), np.array(variances), np.log(masses / np.sum(masses)))


def _log_likelihood(x: np.ndarray, n: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Of the sums x at the times n, up to a term that all components share."""
    return -0.5 * ((x - n * centre) ** 2 / (n + n * n * variance) + np.log1p(n * variance)).sum(1)


def _fit(geometry: Geometry, shape: _Shape, hits: Pilot) -> _Shape:
    """Expectation-maximisation of the likelihood of the event's paths, with θ as a random effect."""
    n = hits.ends.time[:, None].astype(float)
    x = (hits.ends.sum - n * geometry.rate_function.mean) @ shape.basis
    weights = np.exp(hits.log_weight - hits.log_weight.max())
    weights = np.minimum(weights, np.sort(weights)[-min(len(weights), _CLIPPED)] + 1e-300)
    centres, variances, log_weights = shape.centres.copy(), shape.variances.copy(), shape.log_weights
    for _ in range(_EM_TURNS):
        likelihoods = [_log_likelihood(x, n, m, v) for m, v in zip(centres, variances, strict=True)]
        terms = log_weights[:, None] + np.array(likelihoods)
        credit = np.exp(terms - log_sum_exp(terms, axis=0)) * weights / weights.sum() + 1e-300
        for k, share in enumerate(credit):
            if (support := share.sum() ** 2 / (share**2).sum()) > _LEAST_SUPPORT:
                trust = support / (support + _LEAST_SUPPORT)
                precision = n / (1 + n * variances[k])
                centres[k] += trust * (share @ (precision * (x / n - centres[k]))) / (share @ precision)
                spread = share @ (precision**2 * ((x / n - centres[k]) ** 2 - 1 / n)) / (share @ precision**2)
                variances[k] += trust * (np.maximum(spread, 0) - variances[k])
        log_weights = np.log((1 - _KEPT_SHARE) * credit.sum(1) + _KEPT_SHARE * np.exp(shape.log_weights))
    return _Shape(shape.basis, centres, variances, log_weights)


def design_conjugate(geometry: Geometry, key: Array) -> tuple[GaussianMixture, Forecast | None]:
    """The mixture, and its forecast if a pilot reached the event."""
    shape = _from_survey(geometry)
    expected = None
    mixture = shape.proposal(geometry)
    for turn in range(_FITS + 1):
        pilot = run_pilot(geometry, mixture, derive(key, "conjugate", turn), PILOT * (1 + turn))
        if not pilot.hit.any():
            break
        expected = forecast(geometry, mixture, pilot, ratio_cost(mixture))
        if turn == _FITS or (turn == _FITS - 1 and expected.reliable):  # one stray weight earns another fit
            break
        shape = _fit(geometry, shape, pilot.hits)
        mixture = shape.proposal(geometry)
    if expected is not None:
        thetas, log_weights = patches(geometry, mixture, expected.typical, COMPONENTS - len(mixture))
        mixture = GaussianMixture(
            np.concatenate([mixture.centres, thetas.reshape(-1, *geometry.model.shape)]),
            np.concatenate([mixture.factors, np.zeros((len(thetas), *shape.basis.shape))]),
            np.append(mixture.log_weights, log_weights),
        )
    return mixture, expected
