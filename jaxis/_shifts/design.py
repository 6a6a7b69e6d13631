"""The design of a mixture in normal scores: shifts to the design points, and normal laws where those do not suffice.

Half of the clans that found the event teach, and the other half judge. Under a proposal Q, the mean weight of a sample
from the event is the second moment over p, so any candidate is judged without being run. Each round then adds the hits
of a pilot of the best, for as long as the run repays it.
"""

import functools
import math

import numpy as np

from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._numerics.weights import shares_of
from jaxis._proposals.scores import ScoreMixture
from jaxis._shifts.design_points import active_subspace, design_points
from jaxis._shifts.normal_laws import Laws, fit_laws, principal_axes
from jaxis._shifts.outliers import fit_outliers
from jaxis._simulation.budget import Budget, Forecast
from jaxis._simulation.rule import HIT
from jaxis._simulation.score_walker import ScoreWalker
from jaxis._splitting.hits import Hits, priority_sample
from jaxis._splitting.in_noise import LOG_NEGLIGIBLE, Noise

_LAW_COUNTS = (1, 4, 16, 48)  # that are tried, until more gain nothing
_ROUNDS = 5
_SAMPLE = 4096  # hits of each source
_STARTS = 256  # hits from which design points are sought
_UNTILTED = 0.01  # of the paths, which show a function that is undefined among usual inputs
_MOST_EXCESS = 5.0  # nats of weight that count, so that one hit does not take a fit over
_LUCKY = 10.0  # times the mass of a pilot's hit. A part of the event so large would not have escaped the pilot.
_GAIN = 0.8  # the factor on the second moment that counts as progress
_ROUND_COST = 10  # of fitting and judging, in pilots
_RUN_PILOTS = 2  # another round is made only if this many could be afforded, which leaves the run five pilots' calls
_TIME_SHARES = (0.8, 0.5)  # of a time limit, after which no fit is begun: the first, which gains most, and a later one
_POOR = 50.0  # the relative variance from which a law with outliers is tried, whose ratio is dear
_OUTLIER_SCORES = 2**19  # of the hits that it is fitted to


def _scores(hits: Hits) -> np.ndarray:
    assert hits.scores is not None
    return hits.scores.astype(float)


def _log_weights(mixture: ScoreMixture, hits: Hits) -> np.ndarray:
    return -mixture.log_ratio(_scores(hits).T)


def _log_second_moment(mixture: ScoreMixture, samples: list[Hits]) -> float:
    """The largest that any sample gives, since each may see a part of the event that the others miss."""
    return max(float(log_sum_exp(hits.log_masses + _log_weights(mixture, hits))) for hits in samples)


class _Designer:
    def __init__(self, noise: Noise, shape: tuple[int, ...], key: Array, sources: list[Hits]) -> None:
        self.walker, self.rng = noise.walker, np.random.default_rng(key)
        self._form = shape, noise.walker.size, noise.last or 0
        self.teaching: list[Hits] = []
        self.judging: list[Hits] = []
        for hits in sources:
            self.add(hits)
        starts = np.vstack([_scores(hits.thinned(_STARTS, self.rng)) for hits in self.teaching])
        self._shifts, self._log_shift_weights = design_points(self.walker, starts, self.rng)
        self._subspace = functools.cache(functools.partial(active_subspace, self.walker, starts))

    def add(self, hits: Hits) -> None:
        hits = hits.thinned(_SAMPLE, self.rng)
        teaches = np.unique(hits.clans, return_inverse=True)[1] % 2 == 0
        for samples, rows in ((self.teaching, teaches), (self.judging, ~teaches if not teaches.all() else teaches)):
            samples.append(hits.at(np.flatnonzero(rows), hits.log_total - log_sum_exp(hits.log_masses[rows])))

    def add_pilot(self, hits: Hits, mixture: ScoreMixture, count: int) -> None:
        """An earlier hit that is far heavier than the pilot's own at its place was luck, since the pilot has measured
        that place better. Its mass is cut, or it would steer every later fit."""

        def cut(earlier: Hits) -> Hits:
            log_most = _log_weights(mixture, earlier) + math.log(_LUCKY / count)
            return earlier.at(np.arange(len(log_most)), np.minimum(log_most - earlier.log_masses, 0))

        self.teaching, self.judging = [*map(cut, self.teaching)], [*map(cut, self.judging)]
        self.add(hits)

    def mixture(self, laws: Laws | None, shifted: float) -> ScoreMixture:
        """The share `shifted` of its paths go to the design points."""
        none, kept = np.zeros((0, self.walker.size)), len(self._shifts) if shifted else 0
        laws = Laws(none, none, np.zeros(0)) if laws is None else laws.with_twins()
        with np.errstate(divide="ignore"):
            logs = (
                np.log(_UNTILTED),
                self._log_shift_weights[:kept] + np.log(shifted),
                laws.log_weights + np.log1p(-shifted),
            )
        shifts = np.vstack([np.zeros(self.walker.size), self._shifts[:kept]])
        return ScoreMixture(*self._form, shifts, laws.means, laws.scales, np.hstack(logs), axes=laws.axes)

    def shifts_alone(self) -> ScoreMixture | None:
        return self.mixture(None, 1.0) if len(self._shifts) else None

    def work(self, mixture: ScoreMixture) -> float:
        return _log_second_moment(mixture, self.judging) + math.log(mixture.path_cost())

    def _laws(self, z: np.ndarray, masses: np.ndarray, independence: float, count: int) -> list[Laws]:
        """Along the scores; and along the hits' principal axes in the active subspace, where there is less noise."""
        laws = [fit_laws(z, masses, independence, count, self.rng)]
        if (rows := self._subspace()) is not None:
            axes = principal_axes(rows, z, masses)
            laws.append(fit_laws(z @ axes.T, masses, independence, count, self.rng)._replace(axes=axes))
        return laws

    def fitted(self, former: ScoreMixture | None) -> ScoreMixture:
        """The best of those with fitted laws. Each source counts by the root of its effective size.

        The second moment wants more than their share for the hits to which the `former` mixture gives large weights.
        """
        log_shares = [math.log(hits.effective) / 2 for hits in self.teaching]
        logs = np.concatenate([hits.log_masses + share for hits, share in zip(self.teaching, log_shares, strict=True)])
        z = np.vstack([_scores(hits) for hits in self.teaching])
        if former is not None:
            excess = -former.log_ratio(z.T)
            logs += np.clip(excess - np.median(excess), 0, _MOST_EXCESS) / 2
        masses = shares_of(logs)
        apart = sum(1 / np.sum(np.exp(2 * (hits.log_masses - hits.log_total))) for hits in self.teaching)
        independence = math.sqrt(sum(hits.effective for hits in self.teaching) / apart)  # a clan is partly mixed
        tried: list[tuple[float, ScoreMixture]] = []
        for count in _LAW_COUNTS:
            shares = (0.0, 0.5)[: 1 + bool(len(self._shifts))]
            mixtures = [
                self.mixture(laws, share) for laws in self._laws(z, masses, independence, count) for share in shares
            ]
            tried.append(min(((self.work(mixture), mixture) for mixture in mixtures), key=lambda pair: pair[0]))
            if len(tried) > 2 and tried[-1][0] > min(work for work, _ in tried[:-1]) + math.log(_GAIN):
                break
        best = min(tried, key=lambda pair: pair[0])[1]
        log_total = max(self.judging, key=lambda hits: hits.effective).log_total
        if _log_second_moment(best, self.judging) < 2 * log_total + math.log(_POOR):
            return best
        return min(best, self._with_outliers(z, logs, independence), key=self.work)

    def _with_outliers(self, z: np.ndarray, log_masses: np.ndarray, independence: float) -> ScoreMixture:
        """A contaminated normal law, beside the design points."""
        rows, log_factors = priority_sample(log_masses, _OUTLIER_SCORES // z.shape[1], self.rng)
        law = fit_outliers(z[rows], shares_of(log_masses[rows] + log_factors), independence)
        mixture = self.mixture(None, 1.0)
        return mixture if law is None else mixture._replace(contaminated=law)


def draw_scores(mixture: ScoreMixture, count: int, rng: np.random.Generator) -> np.ndarray:
    chances = np.exp(mixture.log_weights - log_sum_exp(mixture.log_weights))
    rows = rng.choice(len(chances), count, p=chances)
    z = mixture.placed(rows, rng.standard_normal((count, mixture.size), np.float32).T).T
    if outlying := rng.binomial(count, mixture.contaminated_share):
        shape = mixture.size, outlying
        z[:outlying] = mixture.contaminated.scores(rng.random(shape), rng.standard_normal(shape)).T
    return z


def draw_hits(walker: ScoreWalker, mixture: ScoreMixture, count: int, rng: np.random.Generator) -> Hits:
    """Those among `count` paths of the mixture, with their scores."""
    points = walker.walk(z := draw_scores(mixture, count, rng))
    hit = np.flatnonzero(points.walked.position.status == HIT)
    log_masses = -mixture.log_ratio(z[hit].T.astype(float)) - math.log(count)
    return Hits(points.at(hit).batch(log_masses), hit, z[hit])


def design_mixture(
    noise: Noise, shape: tuple[int, ...], key: Array, budget: Budget
) -> tuple[ScoreMixture, Forecast | None]:
    """With no forecast if no pilot found the event; if nothing did, the mixture is the model's own law."""
    if not (sources := [hits for hits in noise.sources().values() if len(hits.clans)]):
        return ScoreMixture(shape, size := noise.walker.size, noise.last or 0, np.zeros(size), [], [], [0.0]), None
    best_total = max(sources, key=lambda hits: hits.effective).log_total
    designer = _Designer(noise, shape, key, [hits for hits in sources if hits.log_total > best_total + LOG_NEGLIGIBLE])
    mixture, found = designer.shifts_alone() or designer.fitted(None), None
    for turn in range(_ROUNDS):
        count = noise.affordable(noise.effort.pilot)
        if len((pilot := draw_hits(noise.walker, mixture, count, designer.rng)).clans):
            found = mixture, Forecast.of(pilot.log_masses, pilot.log_masses + math.log(count), mixture.path_cost())
            designer.add_pilot(pilot, mixture, count)
            judged = math.exp(min(_log_second_moment(mixture, designer.judging) - 2 * pilot.log_total, 300))
            run = budget.nanoseconds(found[1]._replace(relative_variance=judged))
            is_cheap = run < _ROUND_COST * count * found[1].cost and judged < 4 * (found[1].relative_variance + 1)
            if (found[1].reliable and is_cheap) or noise.walker.clock.spent(_TIME_SHARES[turn > 0]):
                break
        if turn + 1 == _ROUNDS or noise.affordable(_RUN_PILOTS * count) < _RUN_PILOTS * count:
            break
        if designer.work(rival := designer.fitted(mixture)) < designer.work(mixture) + math.log(_GAIN):
            mixture = rival
        elif found is not None and found[1].reliable:
            break
    return found or (mixture, None)
