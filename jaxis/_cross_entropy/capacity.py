"""Which weights of a policy there are paths enough to fit.

Fitting d weights to N paths multiplies the second moment by about exp(d / N). A state of thirty coordinates has
thousands of weights, and a first pilot has ten effective paths, so a free fit learns those paths by heart and never
recovers. So does a narrow policy on paths of a thousand turns. The weights are freed in tiers,
each once N has reached its d:

0. For a wide state, the two gains that all slots share, and the components' chances,
   as functions of the margins and the time.
1. A constant tilt for each slot of each component.
2. Each slot's tilt as a linear function of the margins and the time.
3. All the rest, through which the policy sees the coordinates themselves.
"""

import numpy as np

from jaxis._cross_entropy.recording import Turns
from jaxis._proposals.learned import MARGIN_INPUTS, LearnedTilts
from jaxis._proposals.policy import TIME_FEATURES, Network

_FEW_WEIGHTS = 800  # behind the tilts of a component, up to which all are free from the start
_SHORT = 128  # turns of a path, up to which a narrow policy has too few of them to learn by heart
_COMPONENTS_IN_USE = 4  # of more, most are idle or are shrunk to nearly no tilt


def free_weights(tilts: LearnedTilts, turns: Turns, paths: float, length: float) -> Network:
    """1 for each weight that `paths` effective paths of `length` turns can fit, else 0."""
    free = Network(*(np.ones(part.shape, np.float32) for part in tilts.network))
    slots, (hidden, width), heading = len(tilts.kinds), free.first.shape, turns.lesson.heading
    is_steered = heading is not None and bool(np.any(heading)) and slots * (hidden + width) > _FEW_WEIGHTS
    if length <= _SHORT and not is_steered:
        return free
    is_margin = np.arange(len(tilts.scaling.centre)) >= len(tilts.scaling.centre) - MARGIN_INPUTS
    is_overall = np.concatenate([is_margin, is_margin, np.ones(TIME_FEATURES, bool)])
    is_tilt = np.arange(len(free.output)) % (1 + slots) > 0
    sizes = slots * np.array([_COMPONENTS_IN_USE, is_overall.sum(), hidden + width])
    tier = max(np.sum(sizes <= paths), 0 if is_steered else 1)
    if tier < 3:
        free.first[:, ~is_overall] = free.direct[:, ~is_overall] = free.gains[:, hidden:][:, ~is_overall] = 0
        free.output[is_tilt] = 0
    if tier < 2:
        free.direct[is_tilt, :-1] = 0
    if tier < 1:
        free.direct[is_tilt] = 0
    return free


def paths_after_misses(paths: float, misses: int) -> float:
    """What a sample counts for, once so many pilots of a taught policy have missed the event.

    Such a policy cannot see what its teacher used, and its pilots will never bring more paths than these. Noise in
    more weights then costs less than the lack of them.
    """
    return paths * (1 + misses)
