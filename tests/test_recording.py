"""A pilot keeps a bounded sample of its turns, which stands for them all."""

import numpy as np
import pytest

import jaxis as jx
from jaxis._learning import recording
from jaxis._learning.exploring import Explorer
from jaxis._simulation.problem import Plan, Problem

KEY = np.zeros(2, np.uint32)


def test_a_thinned_sample_is_bounded_and_unbiased(monkeypatch):
    problem = Problem(*jx.examples.cusum(horizon=100))
    runner = problem.stride_runner(Plan(Explorer(problem, KEY).untrained(None, KEY), None))
    whole = recording.record(runner, KEY, 2000)
    monkeypatch.setattr(recording, "_MOST_TURNS", 5000)
    thinned = recording.record(runner, KEY, 2000)
    assert len(thinned.kept) <= 10_000 < len(whole.kept) / 10 and np.all(whole.kept == 1)

    charts = np.full((2000, 101), np.nan)  # a turn at the time -1 draws the start
    charts[whole.turns.path, whole.turns.time] = whole.turns.lesson.inputs[:, 0]
    kept = thinned.turns.lesson.inputs[:, 0]
    assert np.array_equal(kept, charts[thinned.turns.path, thinned.turns.time])
    error = np.sqrt(np.sum((1 - thinned.kept) * (kept / thinned.kept) ** 2))
    assert np.sum(kept / thinned.kept) == pytest.approx(np.nansum(charts), abs=4 * error)
    assert error < 0.025 * np.nansum(charts)
