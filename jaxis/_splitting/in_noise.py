"""All that is found of an event in normal scores, without a proposal: by climbing, and by wide laws."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxis._draws.draw import LOGIT
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._processes.interface import observed_form
from jaxis._proposals.learned import layout
from jaxis._proposals.scores import FEWEST_MOVES, SplittingInScores
from jaxis._simulation.problem import WIDE, Problem, leap_for
from jaxis._splitting.hits import Hits
from jaxis._splitting.subset import FEWEST_CHAINS, Ascent, subset_simulation
from jaxis._splitting.wide import explore

MOST_SCORES = 8192  # of a path. The particles of one level then take about 100 MB.
_MOST_CHOICES = 32  # turns of a path that has them
# As many chains, wide points and pilot paths as hold the first number of scores, within the other two.
_CHAINS, _WIDE, _PILOT = (2**18, 320, 4088), (2**20, 2**12, 2**19), (2**22, 2032, 16320)
_WITHOUT_A_SLOPE = (2**24, 2**16, 2**21)  # and wide points, where the margin leads nowhere
_FEW_SCORES = 10
_USUAL_CALLS = 50_000  # of an external function that has no budget: about what 2% takes
_CALLS_A_CHAIN = 140  # of the budget. Over the eight levels to 1e-7, the chains then take two fifths of it.
_STAGE_SHARE = 1 / 3  # of the calls that are left, the most that the wide laws or a pilot may take
LOG_NEGLIGIBLE = math.log(1e-4)  # of what one source found: another that finds less has nothing to add
_KEPT = 4096  # of their hits


def makes_choices(problem: Problem) -> bool:
    """Whether a step picks among outcomes, through which no gradient leads."""
    leap = leap_for(problem.event, problem.recipe())
    with using(WIDE):
        return LOGIT in layout(problem.recipe(), observed_form(problem.model), leap)[0]


def fits_in_scores(problem: Problem, last: int | None) -> bool:
    """Whether paths that stop at `last` have few enough scores, and change little when those do.

    One changed choice changes all that follows it, so a long path of choices does not.
    """
    turns = problem.turns(leap_for(problem.event, problem.recipe()), last)
    is_short = turns <= (_MOST_CHOICES if makes_choices(problem) else MOST_SCORES)
    return is_short and problem.score_path(last).size <= MOST_SCORES


class Effort(NamedTuple):
    chains: int
    moves: int  # between two states of a chain
    wide: int  # points of the wide laws
    without_a_slope: int  # and where they are all that can find a small region
    pilot: int  # paths of a pilot of a proposal
    calls: float = math.inf  # that the design and its run have between them

    @classmethod
    def of(cls, problem: Problem, size: int) -> "Effort":
        """By the scores of a path; or, for an external function, as shares of its budget."""
        if problem.is_external:
            calls = min(problem.ledger.planned or _USUAL_CALLS, 4 * _USUAL_CALLS)
            chains = max(calls // _CALLS_A_CHAIN // (1 + (size > _FEW_SCORES)), FEWEST_CHAINS)
            return cls(chains, 1, calls // 12, calls // 5, calls // 16, problem.ledger.planned or math.inf)
        fitting = lambda scores, least, most: int(np.clip(scores // size, least, most))
        return cls(fitting(*_CHAINS), FEWEST_MOVES, fitting(*_WIDE), fitting(*_WITHOUT_A_SLOPE), fitting(*_PILOT))


class Noise:
    """Each part is run on first need. Paths stop at `last`."""

    def __init__(self, problem: Problem, key: Array, last: int | None) -> None:
        self.walker, self._key, self._shape, self.last = problem.score_walker(last), key, problem.model.shape, last
        self.effort = Effort.of(problem, self.walker.size)

    def affordable(self, count: int) -> int:
        """So many points, or fewer if the calls run short."""
        return int(max(min(count, _STAGE_SHARE * (self.effort.calls - self.walker.walked)), 1))

    def _climbed(self, name: str, *, widens: bool, log_least: float = -math.inf) -> Ascent:
        key, calls = derive(self._key, name), self.effort.calls
        return subset_simulation(self.walker, key, *self.effort[:2], widens=widens, calls=calls, log_least=log_least)

    @functools.cached_property
    def by_margin(self) -> Ascent:
        return self._climbed("margin", widens=False)

    @property
    def has_slope(self) -> bool:
        """Whether the margin leads to the event. A flat one does not, though a few points may hit by chance."""
        return self.by_margin.is_steady

    @functools.cached_property
    def by_width(self) -> Ascent:
        return self._climbed("width", widens=True, log_least=self.by_margin.hits.log_total + LOG_NEGLIGIBLE)

    @property
    def ascent(self) -> Ascent:
        """By the margin if that leads to the event, and else whichever climb brought more clans there."""
        if self.has_slope:
            return self.by_margin
        return max(self.by_width, self.by_margin, key=lambda ascent: ascent.hits.effective)

    @functools.cached_property
    def wide(self) -> Hits:
        count = self.effort.wide if self.has_slope else self.effort.without_a_slope
        return explore(self.walker, derive(self._key, "wide"), self.affordable(count), _KEPT)

    def sources(self) -> dict[str, Hits]:
        """A margin leads only to the way in that looks nearest in its own units, so one source must not follow it.

        Among few scores the wide laws are that. Among many their weights fail, and only narrowing them keeps it so.
        """
        has_arrived = bool(len(self.by_margin.hits.clans))
        climbed = self.by_margin if has_arrived else self.by_width
        sources = {"the particles of subset simulation": climbed.hits, "exploring paths of wide laws": self.wide}
        if has_arrived and (self.walker.size > _FEW_SCORES or not self.has_slope):
            sources["the particles of a narrowing law"] = self.by_width.hits
        return sources

    def splitting(self) -> SplittingInScores:
        """The run that follows the levels of the ascent."""
        ascent = self.ascent
        form = self._shape, self.walker.size, self.last or 0, ascent is not self.by_margin
        return SplittingInScores(*form, ascent.levels, ascent.steps, ascent.children, ascent.moves)
