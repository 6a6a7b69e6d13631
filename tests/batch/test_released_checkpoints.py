"""Release 0.2.0 traced functions in another way, and its checkpoints resume all the same."""

import shutil
from pathlib import Path

import pytest

import jaxis as jx
from jaxis._batch.checkpoint import read_state

STORED = Path(__file__).parents[1] / "stored"
PROBLEMS = {
    "walk": lambda scale: (jx.Process(0.0, jx.Normal(0.0, 1.0)), jx.Ruin(8 * scale, horizon=4)),
    "lattice": lambda scale: (0.7 * jx.Bernoulli(0.1), jx.Tail(lambda mu: mu, 0.525 * scale, 4)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_released_checkpoint_resumes_its_own_problem_only(name, tmp_path):
    directory = shutil.copytree(STORED / f"{name}-0.2", tmp_path / name)
    assert read_state(directory).tally.summary.paths == 20_000
    with pytest.raises(jx.JaxisError, match="another problem"):
        jx.batch.run(*PROBLEMS[name](0.99), 0, paths=60_000, checkpoint=directory)
    assert jx.batch.run(*PROBLEMS[name](1), 0, paths=60_000, checkpoint=directory).paths == 60_000
