"""Files that a release wrote must open in every later one. Never rewrite those in tests/stored."""

import shutil
from pathlib import Path

import pytest
from scipy import stats
from support import assert_close

import jaxis as jx
from jaxis._batch import fingerprint

STORED = Path(__file__).parent / "stored"
NORMAL, TAIL = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)


@pytest.mark.parametrize("kind", ["finite", "conjugate", "continuous", "dynamic"])
def test_proposal_of_version_1(kind):
    proposal = jx.proposals.load(STORED / f"{kind}-1.json")
    assert_close(jx.estimate(NORMAL, TAIL, 0, proposal=proposal, rel_error=0.005), stats.norm.sf(5))


def test_checkpoint_of_version_1(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "__version__", "a later release")
    directory = shutil.copytree(STORED / "checkpoint-1", tmp_path / "copy")
    assert jx.batch.merge(directory).paths == 20_000
    assert_close(jx.batch.run(NORMAL, TAIL, 0, checkpoint=directory, rel_error=0.005), stats.norm.sf(5))
