"""All that is found of an event in normal scores, without a proposal: by climbing, and by wide laws."""

import functools

import numpy as np

from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.scores import SplittingInScores
from jaxis._simulation.problem import Problem, leap_for
from jaxis._splitting.hits import Hits
from jaxis._splitting.subset import Ascent, subset_simulation
from jaxis._splitting.wide import explore

MOST_SCORES = 8192  # of a path. The particles of one level then take about 100 MB.
_CHAINS, _CHAIN_SCORES = (240, 4088), 2**19  # as many chains as hold that many scores, within these
_WIDE_POINTS, _WIDE_SCORES = (2**12, 2**17), 2**20  # the same for the points of the wide laws
_WITHOUT_A_SLOPE = 16  # times as many of those, where they are all that can find a small region
_KEPT = 4096  # of their hits


def fits_in_scores(problem: Problem, last: int | None) -> bool:
    """Whether paths that stop at `last` have few enough scores."""
    is_short = problem.turns(leap_for(problem.event, problem.recipe()), last) <= MOST_SCORES
    return is_short and problem.score_path(last).size <= MOST_SCORES


class Noise:
    """Each part is run on first need. Paths stop at `last`."""

    def __init__(self, problem: Problem, key: Array, last: int | None) -> None:
        self.walker, self._key, self._shape, self.last = problem.score_walker(last), key, problem.model.shape, last
        self._chains = int(np.clip(_CHAIN_SCORES // self.walker.size, *_CHAINS))

    @functools.cached_property
    def by_margin(self) -> Ascent:
        return subset_simulation(self.walker, derive(self._key, "margin"), self._chains, widens=False)

    @property
    def has_slope(self) -> bool:
        return bool(len(self.by_margin.hits.clans))

    @functools.cached_property
    def ascent(self) -> Ascent:
        """By the margin if that leads to the event, and else by narrowing a wide law."""
        if self.has_slope:
            return self.by_margin
        return subset_simulation(self.walker, derive(self._key, "width"), self._chains, widens=True)

    @functools.cached_property
    def wide(self) -> Hits:
        count = int(np.clip(_WIDE_SCORES // self.walker.size, *_WIDE_POINTS))
        return explore(
            self.walker, derive(self._key, "wide"), count * (1 if self.has_slope else _WITHOUT_A_SLOPE), _KEPT
        )

    def splitting(self) -> SplittingInScores:
        """The run that follows the levels of the ascent."""
        form = self._shape, self.walker.size, self.last or 0
        return SplittingInScores(*form, not self.has_slope, *self.ascent[1:])
