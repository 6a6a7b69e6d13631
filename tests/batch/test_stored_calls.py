"""A checkpoint keeps the calls of an external function."""

import numpy as np
import pytest
from scipy import stats
from support import assert_close

import jaxis as jx

MODEL, BUDGET = jx.Normal(np.zeros(2), 1.0), 20_000
pytestmark = pytest.mark.slow


def problem(seen, crashes=(), level=6.0):
    """The solver logs its points in `seen`, and fails once for each count in `crashes` that they pass."""

    def solver(points):
        if crashes and len(seen) > crashes[0]:
            raise RuntimeError(f"the licence server is down after {crashes.pop(0)}")
        seen.extend(map(tuple, points))
        return level - points.sum(1)

    return MODEL, jx.LimitState(jx.external(solver))


def test_no_finished_call_is_lost_or_repeated(tmp_path):
    unbroken = jx.estimate(*problem([]), 0, max_calls=BUDGET, rel_error=1e-3)
    seen, crashes = [], [3000, BUDGET - unbroken.paths + 100]  # in the design, and among the paths
    run = lambda most=BUDGET: jx.batch.run(
        *problem(seen, crashes), 0, max_calls=most, rel_error=1e-3, checkpoint=tmp_path
    )
    for _ in range(2):
        with pytest.raises(RuntimeError, match="licence"):
            run()
    for result in run(), run(), jx.batch.merge(tmp_path):
        assert result.calls == len(seen) == len(set(seen)) == unbroken.calls == BUDGET
        assert result.log_probability == pytest.approx(unbroken.log_probability, abs=1e-9)
    assert run(BUDGET + 500).paths == unbroken.paths + 500
    with pytest.raises(jx.JaxisError, match="already"):
        run()


def test_an_edited_function_resumes_only_if_its_values_are_the_same(tmp_path):
    with pytest.raises(RuntimeError):
        jx.batch.run(*problem(seen := [], [3000]), 0, max_calls=BUDGET, checkpoint=tmp_path)
    with pytest.raises(jx.JaxisError, match="other values"):
        jx.batch.run(*problem([], level=6.01), 0, max_calls=BUDGET, checkpoint=tmp_path)
    result = jx.batch.run(*problem(seen, level=6), 0, max_calls=BUDGET, checkpoint=tmp_path)
    assert result.calls == len(seen) == len(set(seen)) <= BUDGET
    assert_close(result, stats.norm.sf(6 / np.sqrt(2)), rel_error=0.03)


def test_shards_share_the_budget(tmp_path):
    seen = []
    for k in range(2):
        jx.batch.run(*problem(seen), 0, max_calls=BUDGET, shard=(k, 2), checkpoint=tmp_path / str(k))
    assert jx.batch.merge(tmp_path).to_dict()["calls"] == len(seen) <= BUDGET
