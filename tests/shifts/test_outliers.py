"""Systems that fail with any few of many members."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, assert_close

import jaxis as jx
from jaxis._proposals.contaminated import Contaminated
from jaxis._proposals.scores import ScoreMixture
from jaxis._shifts.design import draw_scores
from jaxis._shifts.outliers import fit_outliers

SIZE = 12
INPUTS, ANY_TWO = jx.Normal(np.zeros(SIZE), 1.0), jx.LimitState(lambda x: 1.5 - (x > 3).sum())
LAW = {"chances": np.outer([0.15, 0.85], np.ones(SIZE)), "means": np.outer([3.3, 0], np.ones(SIZE)), "scales": [0.8, 1]}
MIXTURE = ScoreMixture((SIZE,), SIZE, 0, np.zeros(SIZE), [], [], [0.0], LAW)


def distance(terms):
    terms = terms / stats.binom.sf(1, SIZE, stats.norm.sf(3))
    assert (error := terms.std() / len(terms) ** 0.5) < 0.007
    return abs(terms.mean() - 1) / error


def test_the_ratio_is_that_of_the_draws_in_a_run_and_after_storing(tmp_path):
    jx.proposals.save(MIXTURE, tmp_path / "proposal.json")
    paths = jx.simulate(INPUTS, ANY_TWO, jx.proposals.load(tmp_path / "proposal.json"), 0, 1_000_000)
    assert distance(paths.hit * np.exp(paths.log_weight)) < SIGMAS


def test_the_ratio_is_that_of_the_draws_in_a_pilot_and_of_no_other_law():
    z = draw_scores(MIXTURE, 1_000_000, np.random.default_rng(0)).T.astype(float)
    other = MIXTURE._replace(contaminated=MIXTURE.contaminated._replace(chances=np.outer([0.17, 0.83], np.ones(SIZE))))
    right, wrong = (distance(((z > 3).sum(0) > 1) * np.exp(-law.log_ratio(z))) for law in (MIXTURE, other))
    assert right < SIGMAS < wrong


def test_chances_that_are_not_chances_are_refused():
    with pytest.raises(jx.JaxisError, match="inconsistent"):
        Contaminated.read(SIZE, **LAW | {"chances": 2 * LAW["chances"]})


def test_a_fit_pools_the_members_and_keeps_their_common_load_apart():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((400, 101))
    z[:, 100] += 1.5
    for hit in z:
        hit[rng.choice(100, 3, replace=False)] = -4 - rng.exponential(0.25, 3)
    law = fit_outliers(z, np.full(400, 1 / 400), 1.0)
    assert len(law.scales) == 3 and law.scales[0] < 0.5 and law.means[0, 0] == pytest.approx(-4.25, abs=0.05)
    np.testing.assert_allclose(1 - law.chances[-1, :100], 0.03, rtol=0.3)
    assert law.means[-1, 100] == pytest.approx(1.5, abs=0.2) and np.sum(law.means[-1, :100] ** 2) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "g", "truth"),
    [
        (30, lambda x: 2.5 - (x > 3.3).sum(), stats.binom.sf(2, 30, stats.norm.sf(3.3))),
        (40, lambda x: 3.5 - (jnp.abs(x) > 3.2).sum(), stats.binom.sf(3, 40, 2 * stats.norm.sf(3.2))),
    ],
)
def test_any_few_of_many_members(size, g, truth):
    for key in range(2):
        result = jx.estimate(jx.Normal(np.zeros(size), 1.0), jx.LimitState(g), key, rel_error=0.0075)
        assert_close(result, truth, rel_error=0.0075)
        assert result.relative_variance < 100
