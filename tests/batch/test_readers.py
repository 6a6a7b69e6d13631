"""Whatever is typed, passed or stored, the readers give a value or a `JaxisError`."""

import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import jaxis as jx
from jaxis._batch import values
from jaxis._batch.checkpoint import read_state
from jaxis._io.files import _checksum
from jaxis._numerics.arguments import real, whole

STORED = Path(__file__).parents[1] / "stored"
seeded = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
refusing = contextlib.suppress(jx.JaxisError)
ATOMS = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "inf", "finite", "x"])
PLAIN = st.recursive(
    ATOMS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
)


@seeded
@given(st.text() | st.text("0123456789,._=-+e%/x[]()' "))
@example("x=" + "[" * 5000)
@example("x=" + "-" * 50_000 + "1")
@example("0x" + "f" * 400 + "%")
@example("1/" + "9" * 5000)
@pytest.mark.slow
def test_typed_values(text):
    for read in (
        lambda: values.number("--x", text),
        lambda: values.assignments("--x", [text]),
        lambda: values.shard(text),
    ):
        with refusing:
            assert read() is not None


@pytest.mark.parametrize("text", ["x=1,000,2,000", "x=1,000", "x=5, 12,050.5", "x=-1,000", "x=1,500,2,500"])
def test_commas_between_thousands_are_refused_in_a_sweep(text):
    with pytest.raises(jx.JaxisError, match="1_000"):
        values.assignments("--sweep", [text])


def test_lists_that_only_resemble_thousands_are_read():
    given = values.assignments("--sweep", ["x=10,100,1000", "y=1,0,0.5,100", "z=1_000,2_000"])
    assert given == {"x": [10, 100, 1000], "y": [1, 0, 0.5, 100], "z": [1000, 2000]}


@seeded
@given(PLAIN)
@example(10**400)
def test_passed_values(value):
    with refusing:
        assert np.isfinite(real("x", value, (0, 1, 2))).all()
    with refusing:
        assert whole("x", value) == value


def test_a_mask_is_not_lost():
    sample = np.ma.masked_greater([1.0, 2.0, 999.0], 100)
    for masked in (sample, [sample, sample], list(sample)):
        with pytest.raises(jx.JaxisError, match=r"masked entries.*compressed"):
            jx.Discrete(masked)
    assert jx.Discrete(sample[:2]).values.tolist() == [1, 2]


def test_a_missing_cell_is_named():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"loss": [1, 2, 3.0], "cost": [1, np.nan, np.nan]}, index=["a", "b", "c"])
    with pytest.raises(jx.JaxisError, match=r"row 1 \(labelled b\), column 1 \(labelled cost\).*1 more"):
        jx.Discrete(frame)
    with pytest.raises(jx.JaxisError, match="in row 2, counting from 0;"):
        jx.Discrete([1, 2, np.inf])


def test_fractions_as_looks_get_a_hint():
    with pytest.raises(jx.JaxisError, match="multiply by the number of steps"):
        jx.Crossing(abs, 1.0, looks=[0.25, 0.5, 1.0])


def write_edited(source, target, edit):
    """As a faulty writer would: with a checksum that is right."""
    document = json.loads(source.read_text())
    edit(document)
    target.write_text(json.dumps(document | {"sha256": _checksum(document.get("content"))}))


def spoil(data, node):
    """Removes or replaces one part of `node`, at any depth."""
    key = data.draw(st.sampled_from(sorted(node) if isinstance(node, dict) else range(len(node))))
    key = "content" if isinstance(node, dict) and "content" in node and data.draw(st.integers(0, 9)) else key
    if isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 3)):
        spoil(data, node[key])
    elif data.draw(st.booleans()):
        del node[key]
    else:
        node[key] = data.draw(PLAIN)


@pytest.mark.parametrize("kind", ["finite", "conjugate", "continuous", "dynamic"])
@seeded
@given(data=st.data())
def test_stored_proposals(kind, data, tmp_path):
    write_edited(STORED / f"{kind}-1.json", tmp_path / "p.json", lambda document: spoil(data, document))
    with refusing:
        assert repr(jx.proposals.load(tmp_path / "p.json")).startswith("<proposal")


@pytest.mark.filterwarnings("ignore::jaxis.JaxisWarning")
@settings(seeded, max_examples=400)
@given(data=st.data())
def test_stored_checkpoints(data, tmp_path):
    write_edited(STORED / "checkpoint-1/checkpoint.json", tmp_path / "checkpoint.json", lambda doc: spoil(data, doc))
    with refusing:
        assert str(jx.batch.merge(tmp_path))


def test_deep_nesting_and_unknown_kinds(tmp_path):
    path = tmp_path / "checkpoint.json"
    for depth in (900, 100_000):
        nested = "[" * depth + "]" * depth
        for kind, read in {
            "proposal": lambda: jx.proposals.load(path),
            "checkpoint": lambda: read_state(tmp_path),
        }.items():
            path.write_text(f'{{"format": "jaxis {kind}", "version": 1, "sha256": "", "content": {nested}}}')
            with pytest.raises(jx.JaxisError, match="damaged"):
                read()
    write_edited(STORED / "finite-1.json", path, lambda document: document["content"].update(kind="other"))
    with pytest.raises(jx.JaxisError, match="unknown kind 'other'"):
        jx.proposals.load(path)
