"""A pilot keeps a bounded sample of its turns, which stands for them all."""

import numpy as np
import pytest

import jaxis as jx
from jaxis._cross_entropy import recording
from jaxis._cross_entropy.exploring import Explorer
from jaxis._simulation.problem import Plan, Problem

KEY, PATHS, MOST = np.zeros(2, np.uint32), 5000, 40_000


def test_a_thinned_sample_is_bounded_and_unbiased(monkeypatch):
    problem = Problem(*jx.examples.cusum(horizon=100))
    runner = problem.stride_runner(Plan(Explorer(problem, KEY).untrained(None, KEY), None))
    whole = recording.record(runner, KEY, PATHS)
    monkeypatch.setattr(recording, "_MOST_TURNS", MOST)
    thinned = recording.record(runner, KEY, PATHS)
    assert len(thinned.kept) <= 2 * MOST < len(whole.kept) / 5 and np.all(whole.kept == 1)

    charts = np.full((PATHS, 101), np.nan)  # a turn at the time -1 draws the start
    charts[whole.turns.path, whole.turns.time] = whole.turns.lesson.inputs[:, 0]
    kept = thinned.turns.lesson.inputs[:, 0]
    assert np.array_equal(kept, charts[thinned.turns.path, thinned.turns.time])
    total, error = np.nansum(charts), np.sqrt(np.sum((1 - thinned.kept) * (kept / thinned.kept) ** 2))
    assert np.sum(kept / thinned.kept) == pytest.approx(total, abs=4 * error)
    assert error < 0.01 * total
    as_if_equally_kept = kept.mean() * len(whole.kept)  # the negative control
    assert as_if_equally_kept != pytest.approx(total, abs=4 * error)
