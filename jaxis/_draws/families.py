"""The normal, gamma, Poisson, binomial and multinomial draws, each with its log ratio."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.draw import LIFT, LOGIT, NEVER, RUNG_LIFTS, SHIFT, SPREAD, Draw, Gaps, log
from jaxis._draws.lanes import inverse_cdf
from jaxis._draws.scores import outcome_at_score
from jaxis._numerics import variates
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import ambient, dot
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import Stream

_WIDEST_SPREAD = 2.3  # a factor of ten
_LARGEST_EXPONENT = 60.0  # keeps exp within float32
_LONG = 256  # coordinates, from which a turn that draws none of them, such as a process's first, skips their ratio


class NormalDraw(Draw):
    """n standard normal draws, by their standardised sum s and their scatter Σz² - s².

    Under the shift a and the spread b each is normal with mean a / √n and log standard deviation c = b / √n, so
    the log ratio is s²/2 - exp(-2c) (s - a)² / 2 + (1 - exp(-2c)) scatter / 2 - n c.

    A Brownian increment has the `root` of its time as a factor on a, so that one tilt is one drift for any time.
    """

    count: Array
    total: Array
    scatter: Array | None = None  # None for a single draw
    root: Array | None = None

    @property
    def size(self) -> int:
        return len(self.total)

    def kinds(self) -> list[int]:
        return [SHIFT] * self._shifts + [SPREAD] * (self.size if self.basis is None else 1)

    def parameters(self, tilts: Array) -> tuple[Array, Array]:
        """a and c."""
        size = len(self.total)
        shift = self._natural(tilts, jnp.ones((size, 1), np.float32))
        spread = tilts[:, self._shifts :] / (1.0 if self.basis is None else math.sqrt(size))
        if self.scatter is not None:
            spread = spread * jax.lax.rsqrt(jnp.maximum(self.count, 1))
        return shift, jnp.clip(spread, -_WIDEST_SPREAD, _WIDEST_SPREAD)

    def log_ratio(self, tilts: Array, log_floor: Array) -> Array:
        shift, spread = self.parameters(tilts)
        total, precision = jnp.where(self.count > 0, self.total, 0), jnp.exp(-2 * spread)
        if shift.shape[-1] == spread.shape[-1] == 1 and self.scatter is None:
            # The lanes share the tilts, so the ratio is one product of their coefficients with (s², s, n).
            squares = jnp.broadcast_to((1 - precision) / 2, shift.shape)
            by_root, by_count = (-jnp.sum(part, axis=1, keepdims=True) for part in (precision * shift**2 / 2, spread))
            terms = [(squares, total**2), (precision * shift, total), (by_root + by_count, self.count)]
            if self.root is not None:
                terms[1:] = (precision * shift, total * self.root), (by_root, self.count * self.root**2)
                terms.append((by_count, self.count))
            coefficients, statistics = zip(*terms, strict=True)
            return dot(jnp.concatenate(coefficients, axis=1)[..., 0], jnp.concatenate(unfused(statistics)))

        def term(shift: Array, spread: Array, total: Array, count: Array, scatter: Array, root: Array) -> Array:
            gap = total - (shift if root is None else shift * root)
            ratio = (total**2 - jnp.exp(-2 * spread) * gap**2) / 2 - count * spread
            return jnp.where(count > 0, ratio if scatter is None else ratio - jnp.expm1(-2 * spread) * scatter / 2, 0)

        columns = spread, total, self.count, self.scatter, self.root
        return self._fold(term, tilts, jnp.ones((len(total), 1), np.float32), *columns)

    def scores(self) -> np.ndarray:
        total = self.total if self.root is None else self.total * self.root
        return self._projected(np.where(self.count > 0, total, 0), np.ones((len(self.total), 1)))


def _bounded(t: Array) -> Array:
    return jnp.clip(t, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)


class GammaDraw(Draw):
    """A gamma draw g of unit rate and shape α. Its scale is multiplied by exp(t): the log ratio is
    g (1 - exp(-t)) - α t."""

    shape: Array  # a boolean for one exponential draw or none
    value: Array = None

    @property
    def size(self) -> int:
        return len(self.shape)

    def kinds(self) -> list[int]:
        return [SHIFT] * self._shifts

    @property
    def _variance(self) -> Array:
        """That of an exponential draw is the same in all lanes, which then share what its tilts come to."""
        return jnp.ones((self.size, 1), np.float32) if self.shape.dtype == bool else self.shape

    def sample(self, stream: Stream, tilt: Array) -> "GammaDraw":
        if self.shape.dtype == bool:
            unit = jnp.where(self.shape, unfused(stream.exponential(self.shape.shape[:1])), 0)
        else:
            unit = variates.gamma(stream, self.shape)
        return self._replace(value=unit * unfused(jnp.exp(_bounded(self._natural(tilt, self._variance)[0]))))

    def log_ratio(self, tilts: Array, log_floor: Array) -> Array:
        def term(t: Array, value: Array, shape: Array) -> Array:
            return value * unfused(1 - jnp.exp(-_bounded(t))) - shape * _bounded(t)

        columns = (column.astype(self._variance.dtype) for column in (self.value, self.shape))
        return self._fold(term, tilts, self._variance, *columns)

    def scores(self) -> np.ndarray:
        return self._projected(self.value - self.shape, self.shape * 1.0)


class PoissonDraw(Draw):
    """A Poisson count k of mean m. Its mean is multiplied by exp(t): the log ratio is k t - m (exp(t) - 1)."""

    log_mean: Array
    value: Array = None

    @property
    def size(self) -> int:
        return len(self.log_mean)

    def kinds(self) -> list[int]:
        return [SHIFT] * self._shifts + [LIFT]

    def _gaps(self, log_floor: Array) -> Gaps:
        log_even = jnp.asarray(-math.log(len(self.log_mean)), self.log_mean.dtype)
        return Gaps.of(self.log_mean, log_floor + log_even, log_even)

    def _exponent(self, natural: Array, tilts: Array, gaps: Gaps, log_mean: Array) -> Array:
        if self.basis is None:  # a push up moves √m evenly, as a count's cost does, so that counts stay moderate
            natural = jnp.where(natural > 0, 2 * log(1 + jnp.maximum(natural, 0) / 2), natural)
        # A count of a thousand times the mean, or of a thousand, is beyond any event that a float can weigh.
        return jnp.minimum(natural + gaps.lifted(tilts), math.log(1e3) - jnp.minimum(log_mean, 0))

    def sample(self, stream: Stream, tilt: Array, log_floor: Array) -> "PoissonDraw":
        t = self._exponent(self._natural(tilt, jnp.exp(self.log_mean)), tilt, self._gaps(log_floor), self.log_mean)
        return self._replace(value=variates.poisson(stream, jnp.exp(self.log_mean + t[0])))

    def log_ratio(self, tilts: Array, log_floor: Array) -> Array:
        def term(natural: Array, gaps: Gaps, log_mean: Array, mean: Array, value: Array) -> Array:
            t = self._exponent(natural, tilts, gaps, log_mean)
            return value * t - jnp.exp(log_mean + t) + mean

        mean = jnp.exp(self.log_mean)
        return self._fold(term, tilts, mean, self._gaps(log_floor), self.log_mean, mean, self.value)

    def scores(self) -> np.ndarray:
        return self._projected(self.value - np.exp(self.log_mean), np.exp(self.log_mean))


class BinomialDraw(Draw):
    """k of n trials show the rarer side, whose chance is p and whose `sign` is 1 if it is success, else -1.

    Its odds are multiplied by exp(t): the log ratio is k t - n log(1 - p + p exp(t)).
    """

    trials: Array
    log_rare: Array
    sign: Array
    value: Array = None

    @property
    def size(self) -> int:
        return len(self.log_rare)

    def kinds(self) -> list[int]:
        return [SHIFT] * self._shifts + [LIFT]

    def _gaps(self, log_floor: Array) -> Gaps:
        log_size, trials = math.log(len(self.log_rare)), jnp.maximum(self.trials, 1)
        return Gaps.of(self.log_rare + log(trials), log_floor - log_size, log(jnp.minimum(trials / 2, 1)) - log_size)

    @staticmethod
    def _exponent(natural: Array, tilts: Array, gaps: Gaps, log_rare: Array, sign: Array) -> Array:
        return jnp.minimum(sign * natural + gaps.lifted(tilts), _LARGEST_EXPONENT - jnp.maximum(log_rare, NEVER / 2))

    def sample(self, stream: Stream, tilt: Array, log_floor: Array, *, single: bool) -> "BinomialDraw":
        rare = jnp.exp(self.log_rare)
        t = self._exponent(
            self._natural(tilt, self.trials * rare), tilt, self._gaps(log_floor), self.log_rare, self.sign
        )
        tilted = jnp.exp(self.log_rare + t[0])
        if single:
            u = unfused(stream.uniform(tilted.shape[:1]))
            happens = u * (1 - rare).astype(u.dtype) < (1 - u) * tilted.astype(u.dtype)
            return self._replace(value=jnp.where(jnp.isnan(rare), rare, jnp.where(happens, self.trials, 0)))
        return self._replace(value=variates.binomial(stream, self.trials, tilted / (1 - rare)))

    def log_ratio(self, tilts: Array, log_floor: Array) -> Array:
        def term(natural: Array, gaps: Gaps, log_rare: Array, rare: Array, sign: Array, k: Array, n: Array) -> Array:
            t = self._exponent(natural, tilts, gaps, log_rare, sign)
            return k * t - n * log(1 - rare + jnp.exp(log_rare + t))

        rare = jnp.exp(self.log_rare)
        columns = self._gaps(log_floor), self.log_rare, rare, self.sign, self.value, self.trials
        ratio = lambda: self._fold(term, tilts, self.trials * rare, *columns)
        if self.size < _LONG:
            return ratio()
        blank = jax.eval_shape(ratio)
        return jax.lax.cond(jnp.all(self.trials == 0), lambda: jnp.zeros(blank.shape, blank.dtype), ratio)

    def scores(self) -> np.ndarray:
        mean = self.trials * np.exp(self.log_rare)
        return self._projected(self.sign * (self.value - mean), mean)


class ChoiceDraw(Draw):
    """n choices among outcomes of chances p_j, which fall k_j times on each. Each chance is multiplied by exp(t_j):
    the log ratio is Σ k_j t_j - n log Σ p_j exp(t_j)."""

    count: Array
    log_chances: Array
    chosen: Array = None

    @property
    def size(self) -> int:
        return len(self.log_chances)

    def kinds(self) -> list[int]:
        return [LOGIT if self.basis is None else SHIFT] * self._shifts + [LIFT]

    def _scales(self, log_floor: Array) -> tuple[Array, Gaps]:
        """The variance of each outcome's count, and its gaps."""
        outcomes, dtype = len(self.log_chances), self.log_chances.dtype
        if self.count.dtype == bool:
            log_even = jnp.asarray(-math.log(outcomes), dtype)
            return jnp.zeros((outcomes, 1), dtype), Gaps.of(self.log_chances, log_floor, log_even)
        log_means = self.log_chances + log(jnp.maximum(self.count, 1))
        return jnp.exp(log_means), Gaps.of(log_means, log_floor, log(jnp.clip(self.count / outcomes, 1 / outcomes, 1)))

    @staticmethod
    def _exponent(natural: Array, tilts: Array, gaps: Gaps) -> Array:
        return jnp.clip(natural + gaps.lifted(tilts), NEVER / 8, -NEVER / 8)

    def _exponents(self, tilts: Array, log_floor: Array) -> Array:
        variance, gaps = self._scales(log_floor)
        return self._exponent(self._natural(tilts, variance), tilts, gaps)

    def tilted(self, tilt: Array, log_floor: Array) -> Array:
        """The chances under one tilt in each lane, up to a factor."""
        logits = self.log_chances + self._exponents(tilt, log_floor)[0]
        logits = unfused(logits)
        return unfused(jnp.exp(logits - jnp.max(logits, axis=0)).astype(ambient()))

    def sample_one(self, stream: Stream, tilt: Array, log_floor: Array) -> tuple["ChoiceDraw", Array]:
        chances = self.tilted(tilt, log_floor)
        index = (
            outcome_at_score(chances, stream.normal())
            if stream.by_inversion
            else inverse_cdf(chances, stream.uniform())
        )
        chosen = (jnp.arange(len(self.log_chances), dtype=np.int32)[:, None] == index) & self.count
        return self._replace(chosen=chosen), index

    def sample_many(self, stream: Stream, tilt: Array, log_floor: Array) -> "ChoiceDraw":
        """A multinomial is a binomial for each outcome against all the later ones."""
        chances, turns = self.tilted(tilt, log_floor), stream.branch(len(self.log_chances))
        later = jnp.concatenate([jax.lax.cumsum(chances[1:], reverse=True), jnp.zeros_like(chances[:1])])
        odds = jnp.where(later > 0, chances / later, jnp.inf)

        def share(left: Array, outcome: tuple[Array, Array]) -> tuple[Array, Array]:
            taken = variates.binomial(turns(outcome[0]), left, outcome[1])
            return left - taken, taken

        return self._replace(chosen=jax.lax.scan(share, self.count, (jnp.arange(len(odds)), odds))[1])

    def log_ratio(self, tilts: Array, log_floor: Array) -> Array:
        (variance, gaps), dtype = self._scales(log_floor), self.log_chances.dtype
        chosen, count = self.chosen.astype(dtype), self.count.astype(dtype)
        if tilts.shape[-1] == gaps.to_floor.shape[-1] == 1:  # the lanes share the tilted law
            t = self._exponents(tilts, log_floor)
            return dot((t - jax.nn.logsumexp(self.log_chances + t, axis=1, keepdims=True))[..., 0], chosen)

        def over_outcomes(term: Callable[[Array, Array], Array], column: Array, join: Any = jnp.add) -> Array:
            of_natural = lambda natural, gaps, column: term(self._exponent(natural, tilts, gaps), column)
            return self._fold(of_natural, tilts, variance, gaps, column, join=join)

        top = jax.lax.stop_gradient(over_outcomes(jnp.add, self.log_chances, jnp.maximum))
        total = over_outcomes(lambda t, log_chance: jnp.exp(t + log_chance - top[:, None]), self.log_chances)
        return over_outcomes(jnp.multiply, chosen) - jnp.where(count > 0, count * (top + log(total)), 0)

    def rung_log_ratio(self, rungs: Array, log_floor: Array) -> Array:
        """A rung has one of a few lifts and modest logits, so Σ p_j exp(t_j) is a product of matrices."""
        if self.count.dtype != bool or self.basis is not None or self.log_chances.shape[-1] == 1:
            return self.log_ratio(rungs, log_floor)
        logits, lifts, gaps = rungs[:, :-1, 0], np.array((0, *RUNG_LIFTS), np.float32), self._scales(log_floor)[1]
        lifted, chosen = unfused((gaps.lifted(lifts[:, None, None]), self.chosen.astype(np.float32)))
        which = (rungs[:, -1] == lifts).astype(np.float32)
        factors = (which[:, :, None] * jnp.exp(logits)[:, None]).reshape(len(rungs), -1)
        totals = dot(factors, unfused(jnp.exp(self.log_chances + lifted)).reshape(factors.shape[1], -1))
        drawn = jnp.concatenate(unfused([chosen, sum(lifted[:, k] * row for k, row in enumerate(chosen))]))
        return jnp.where(self.count, dot(jnp.concatenate([logits, which], axis=1), drawn) - log(totals), 0)

    def scores(self) -> np.ndarray:
        mean = self.count * np.exp(self.log_chances)
        return self._projected(self.chosen - mean, mean)
