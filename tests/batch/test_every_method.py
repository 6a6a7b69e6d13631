"""Checkpoints, shards and results under shifts in normal scores, a table and both kinds of splitting."""

import csv
import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxis as jx
from jaxis._batch import cli
from jaxis._deviations.geometry import Geometry

INPUTS = jx.Independent({"strength": jx.LogNormal(1.0, 0.1), "load": jx.LogNormal(0.0, 0.2)})
FAILURE = jx.LimitState(lambda x: x["strength"] - x["load"])
QUEUE = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.maximum(x + e, 0))
CASES = {
    "normal laws": (INPUTS, FAILURE, "tilts"),
    "splitting in the noise": (INPUTS, FAILURE, "splitting"),
    "splitting in time": (QUEUE, jx.Ruin(10.0, horizon=60), "splitting"),
    "table": (jx.JumpProcess(1, [1, -1], lambda x: [1.0, 3.0 * (x > 0)]), jx.Ruin(9, horizon=3.0), "tilts"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_a_resumed_or_sharded_run_equals_the_unbroken_one(kind, tmp_path):
    model, event, method = CASES[kind]
    run = lambda paths, place, **options: jx.batch.run(model, event, 3, paths=paths, checkpoint=place, **options)
    first = run(30_000, tmp_path / "whole", method=method)
    assert kind in repr(first.proposal)
    assert first.log_probability == pytest.approx(
        jx.estimate(model, event, 3, paths=30_000, method=method).log_probability, abs=1e-9
    )
    unbroken = jx.estimate(model, event, 3, paths=50_001, proposal=first.proposal)
    for k in range(2):
        run(50_001, tmp_path / "shards" / str(k), shard=(k, 2), proposal=first.proposal)
    for result in run(50_001, tmp_path / "whole"), jx.batch.merge(tmp_path / "shards"):
        assert (result.hits, result.method) == (unbroken.hits, unbroken.method) and result.checks
        assert result.log_probability == pytest.approx(unbroken.log_probability, abs=1e-9)
    with pytest.raises(jx.JaxisError, match=f"is for {first.method}, not method="):
        run(60_000, tmp_path / "whole", method="tilts" if method == "splitting" else "splitting")


@pytest.mark.slow
def test_a_wide_draw_is_known_without_a_search_of_straight_paths(tmp_path, monkeypatch):
    monkeypatch.setattr(Geometry, "__init__", lambda *_: pytest.fail("straight paths were searched"))
    model, plane = jx.Normal(np.zeros(1000), 1.0), lambda level: jx.LimitState(lambda x: level - x.sum())
    jx.batch.run(model, plane(150.0), 0, paths=9000, checkpoint=tmp_path)
    monkeypatch.setattr(jx._batch.fingerprint, "_TRACING", -1)  # as after an upgrade, when only the values decide
    with pytest.raises(jx.JaxisError, match="another problem"):
        jx.batch.run(model, plane(150.1), 0, paths=9000, checkpoint=tmp_path)
    assert jx.batch.run(model, plane(150.0), 0, paths=10_000, checkpoint=tmp_path).paths == 10_000


@pytest.mark.slow
def test_the_method_and_the_checks_reach_the_results(tmp_path):
    (point,) = jx.batch.sweep(lambda b: (INPUTS, FAILURE), {"b": [1]}, 0, method="splitting", rel_error=0.1)
    result, record = point.estimate, json.loads(json.dumps(point.to_dict(), allow_nan=False))
    assert (record["method"], record["checks"]) == ("splitting", list(result.checks))
    assert record["reliability_index"] == pytest.approx(1 / np.hypot(0.1, 0.2), abs=0.1)
    assert result.checks[0] in str(result) and "splitting" in str(result)
    jx.batch.write([point], tmp_path / "out.csv")
    with open(tmp_path / "out.csv", encoding="utf-8") as file:
        assert next(csv.DictReader(file))["checks"] == " ".join(result.checks)


def test_a_method_is_honoured_or_refused(capsys):
    with pytest.raises(jx.JaxisError, match="method must be"):
        jx.batch.run(INPUTS, FAILURE, 0, method="FORM")
    with pytest.raises(jx.JaxisError, match="fixes the method"):
        jx.batch.run(INPUTS, FAILURE, 0, method="tilts", proposal=jx.proposals.direct(INPUTS))
    assert cli.main(["run", "ruin", "--method", "form"]) == 2 and "splitting" in capsys.readouterr().err
