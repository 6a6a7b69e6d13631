"""Normal laws along axes of their own, for events that are thin in a direction that is no single score."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, assert_close

import jaxis as jx
from jaxis._proposals.scores import ScoreMixture
from jaxis._shifts.design import draw_scores

SIZE = 5
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, 2)))[0].T
LAWS = [[3.1, 0.0], [3.0, -1.0]], [[0.2, 1.3], [1.0, 0.8]]
MIXTURE = ScoreMixture((SIZE,), SIZE, 0, 3 * AXES[:1], *LAWS, np.log([1, 2, 1]), axes=AXES)
SLAB = jx.Normal(np.zeros(SIZE), 1.0), jx.LimitState(lambda x: jnp.abs(x @ AXES[0] - 3.2) - 0.2)
TRUTH = stats.norm.sf(3) - stats.norm.sf(3.4)


def distance(terms):
    error = terms.std() / len(terms) ** 0.5 / TRUTH
    assert error < 0.005
    return abs(terms.mean() / TRUTH - 1) / error


def test_the_kernel_weighs_what_it_draws():
    paths = jx.simulate(*SLAB, MIXTURE, 0, 200_000)
    assert distance(paths.hit * np.exp(paths.log_weight)) < SIGMAS


def test_the_host_weighs_what_it_draws_and_other_axes_would_not():
    z = draw_scores(MIXTURE, 200_000, np.random.default_rng(0)).T.astype(float)
    hit, turned = np.abs(AXES[0] @ z - 3.2) <= 0.2, np.array([[0.999, 0.0447], [-0.0447, 0.999]]) @ AXES
    assert distance(hit * np.exp(-MIXTURE.log_ratio(z))) < SIGMAS
    assert distance(hit * np.exp(-MIXTURE._replace(axes=turned).log_ratio(z))) > SIGMAS


def test_the_axes_are_stored_and_must_be_orthonormal(tmp_path):
    jx.proposals.save(MIXTURE, tmp_path / "mixture.json")
    np.testing.assert_array_equal(jx.proposals.load(tmp_path / "mixture.json").centres, MIXTURE.centres)
    with pytest.raises(jx.JaxisError, match="orthonormal"):
        ScoreMixture((SIZE,), SIZE, 0, [], *LAWS, [0, 0], axes=2 * AXES)


@pytest.mark.slow
@pytest.mark.parametrize("size", [8, 100])
def test_a_rotated_corner_has_a_small_variance(size):
    """A shift to the corner has a relative variance of about 300."""
    normals = np.linalg.qr(np.random.default_rng(size).normal(size=(size, 4)))[0]
    corner = jx.LimitState(lambda x: jnp.max(2.7 - x @ normals))
    result = jx.estimate(jx.Normal(np.zeros(size), 1.0), corner, 0, rel_error=0.006)
    assert_close(result, stats.norm.sf(2.7) ** 4)
    assert result.relative_variance < 30
