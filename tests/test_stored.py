"""The names and the files of a release must work in every later one. Never rewrite those in tests/stored."""

import ast
import csv
import json
import shutil
from pathlib import Path

import exact
import interface
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import jaxis as jx

STORED = Path(__file__).parent / "stored"
EXAMPLES = json.loads((STORED / "examples-0.2.json").read_text("utf-8"))  # the Python blocks of each page
NORMAL, TAIL = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)


@pytest.mark.parametrize("kind", ["finite", "conjugate", "continuous", "dynamic"])
def test_proposal_of_version_1(kind):
    proposal = jx.proposals.load(STORED / f"{kind}-1.json")
    assert_close(jx.estimate(NORMAL, TAIL, 0, proposal=proposal, rel_error=0.005), stats.norm.sf(5))


def test_checkpoint_of_version_1(tmp_path):
    directory = shutil.copytree(STORED / "checkpoint-1", tmp_path / "copy")
    assert jx.batch.merge(directory).paths == 20_000
    assert_close(jx.batch.run(NORMAL, TAIL, 0, checkpoint=directory, rel_error=0.005), stats.norm.sf(5))


@pytest.mark.parametrize(
    ("name", "problem", "truth"),
    [
        pytest.param(
            "crossing-1", jx.examples.regime_switching(30, 10, 30), lambda: exact.table_2(30, 10, 30),
            marks=pytest.mark.slow,
        ),
        ("ruin-1", jx.examples.ruin(20), lambda: 0.8 * np.exp(-4)),
    ],
    ids=["crossing", "ruin"],
)  # fmt: skip
def test_a_stored_run_resumes_and_extends(name, problem, truth, tmp_path):
    directory = shutil.copytree(STORED / name, tmp_path / name)
    stored = jx.batch.merge(directory)
    assert jx.batch.run(*problem, 0, checkpoint=directory, paths=20_000).log_probability == stored.log_probability
    longer = jx.batch.run(*problem, 0, checkpoint=directory, paths=100_000)
    assert longer.paths == 100_000
    assert_close(longer, truth())


@pytest.mark.slow
def test_a_stored_shard_merges_with_one_that_was_extended(tmp_path):
    shards = shutil.copytree(STORED / "shards-1", tmp_path / "shards")
    assert jx.batch.merge(shards).paths == 20_000
    jx.batch.run(*jx.examples.two_sided_markov(), 0, paths=300_000, shard=(1, 2), checkpoint=shards / "1")
    merged = jx.batch.merge(shards)
    assert merged.paths == 160_000
    assert_close(merged, exact.table_1(20))


@pytest.mark.slow
def test_a_stored_sweep_gives_its_stored_results_and_extends(tmp_path):
    directory = shutil.copytree(STORED / "sweep-1", tmp_path / "sweep")
    sweep = lambda paths: jx.batch.sweep(
        jx.examples.sequential_test, {"z": [4, 5]}, 0, paths=paths, checkpoint=directory
    )
    points = sweep(20_000)
    for name, read in [("results-1.jsonl", lambda file: map(json.loads, file)), ("results-1.csv", csv.DictReader)]:
        jx.batch.write(points, tmp_path / name)
        with open(STORED / name, encoding="utf-8") as old, open(tmp_path / name, encoding="utf-8") as new:
            for before, now in zip(read(old), read(new), strict=True):
                assert set(before) <= set(now)
                for field in ["probability", "std_error", "paths", "hits", "key", "format_version"]:
                    assert float(now[field]) == pytest.approx(float(before[field]), rel=1e-12, abs=0)
    for z, point in zip([4, 5], sweep(200_000), strict=True):
        assert_close(point.estimate, exact.normal_looks(z * np.sqrt(np.arange(1, 11)), two_sided=True))


@pytest.mark.slow
def test_learned_tilts_of_release_0_2_open_and_their_checkpoint_extends(tmp_path):
    model = jx.Process(0.0, jx.Discrete([-1.0, 1.0], [0.7, 0.3]), lambda x, e, n: jnp.maximum(x + e, 0))
    event = jx.Ruin(14, horizon=40)
    chain = exact.enumerate_chain(0, lambda x: [(max(x - 1, 0), 0.7), (x + 1, 0.3)], lambda x: x >= 14, lambda x: False)
    truth, tilts = exact.first_passage(*chain, 40), jx.proposals.load(STORED / "learned-0.2.json")
    assert_close(jx.estimate(model, event, 1, proposal=tilts, rel_error=0.005), truth)
    directory = shutil.copytree(STORED / "learned-0.2", tmp_path / "copy")
    stored = jx.batch.merge(directory)
    assert (stored.paths, stored.method, stored.checks, stored.calls) == (20_000, "learned tilts", (), 0)
    with pytest.raises(jx.JaxisError, match="is for learned tilts"):
        jx.batch.run(model, event, 0, checkpoint=directory, method="splitting")
    assert jx.batch.run(model, event, 0, checkpoint=directory, paths=20_000).log_probability == stored.log_probability
    assert_close(jx.batch.run(model, event, 0, proposal=tilts, checkpoint=directory, rel_error=0.005), truth)


def names_in(statement, context):
    """Those that a statement reads, for `ast.Load`, or may bind, for `ast.Store`."""
    nodes = list(ast.walk(statement))
    names = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, context)}
    if context is ast.Store:
        names |= {(node.asname or node.name).split(".")[0] for node in nodes if isinstance(node, ast.alias)}
        names |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    return names


def not_in_the_manual(blocks, manual):
    """The statements of the blocks that `manual` lacks, after those of the others that they may need."""
    kept, needed = [], set()
    for block in reversed(blocks):
        for statement in reversed(ast.parse(block).body):
            if f"```python\n{block}```" not in manual or names_in(statement, ast.Store) & needed:
                kept.append(statement)
                needed |= names_in(statement, ast.Load)
    return ast.Module(kept[::-1], [])


def test_an_example_that_left_the_manual_is_run_with_what_it_needs():
    blocks = ["import a.b\nx = a.f()\ny = 2\n", "print(x)\n"]
    assert ast.unparse(not_in_the_manual(blocks, f"```python\n{blocks[0]}```")) == "import a.b\nx = a.f()\nprint(x)"


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_of_release_0_2_still_run(page, tmp_path, monkeypatch):
    """test_manual.py runs those that are still in the manual."""
    root = STORED.parents[1]
    manual = "".join(path.read_text("utf-8") for path in [root / "README.md", *root.glob("docs/*.md")])
    monkeypatch.chdir(tmp_path)
    exec(compile(not_in_the_manual(EXAMPLES[page], manual), page, "exec"), {})
    plt.close("all")


def breaks(old, new):
    """Whether some call that suited the parameters `old` would fail, or mean something else, with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            return True
        new_place, new_kind, new_default = now.pop(name)
        if kind != "KEYWORD_ONLY" and (new_place, new_kind) != (place, kind):
            return True
        if default is not None and new_default != default:
            return True
    return any(default is None and not kind.startswith("VAR") for _, kind, default in now.values())


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_the_names_signatures_and_flags_of_a_release_remain(release):
    released = json.loads((STORED / f"interface-{release}.json").read_text("utf-8"))
    names, flags = interface.names(), {f"jaxis {flag}": value for flag, value in interface.flags().items()}
    assert [name for name in released if name not in names | flags] == []
    assert [name for name, old in released.items() if old and name in names and breaks(old, names[name] or [])] == []
    assert [flag for flag, value in flags.items() if released.get(flag, value) != value] == []
    assert [flag for flag, (*_, required) in flags.items() if required and flag not in released] == []


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, False),
        (lambda a=0, b=1, c=2: 0, False),
        (lambda b=1, a=0, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=1, *, c=3: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_a_breaking_change_is_noticed(new, broken):
    assert breaks(interface.parameters(lambda a, b=1, *, c=2: 0), interface.parameters(new)) == broken
