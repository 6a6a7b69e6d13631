"""Checkpoints, shards, sweeps and the command line, inside this process."""

import csv
import json
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_close, compilations

import jaxis as jx
from jaxis._batch import cli, fingerprint, values
from jaxis._batch.locking import locked

NORMAL, TAIL = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)
JOB = """import jaxis as jx
print("chatter")

def problem(b, n=25, note="", paths=1):
    scale = 1 / b
    return jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu * scale, 1.0, n)
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Calls the command in a directory that holds job.py; returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_use_compilation_cache", lambda: None)
    monkeypatch.syspath_prepend(tmp_path)  # restores sys.path, which a job adds to
    (tmp_path / "job.py").write_bytes(b"\xef\xbb\xbf" + JOB.replace("\n", "\r\n").encode())
    handler = signal.getsignal(signal.SIGTERM)

    def run(line):
        status, (out, err) = cli.main(line.split()), capsys.readouterr()
        return status, out, err.replace("chatter\n", "")

    yield run
    signal.signal(signal.SIGTERM, handler)


def snapshot(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file() and path.name != ".lock"}


def test_run_equals_estimate_and_extends(tmp_path):
    first = jx.batch.run(NORMAL, TAIL, 5, checkpoint=tmp_path)
    assert first.log_probability == jx.estimate(NORMAL, TAIL, 5).log_probability
    assert jx.batch.run(NORMAL, TAIL, 5, checkpoint=tmp_path).log_probability == first.log_probability
    longer = jx.batch.run(NORMAL, TAIL, 5, checkpoint=tmp_path, rel_error=0.003)
    fresh = jx.estimate(NORMAL, TAIL, 5, proposal=first.proposal, paths=longer.paths)
    assert longer.log_probability == pytest.approx(fresh.log_probability, abs=1e-6)
    assert_close(longer, stats.norm.sf(5), rel_error=0.003)


def test_shards_meet_the_precision_together(tmp_path):
    for k in range(4):
        jx.batch.run(NORMAL, TAIL, 0, rel_error=0.003, shard=(k, 4), checkpoint=tmp_path / str(k))
    merged = jx.batch.merge(tmp_path)
    assert_close(merged, stats.norm.sf(5), rel_error=0.003)
    assert merged.rel_error > 0.0025
    with pytest.warns(jx.JaxisWarning, match="missing: 1/4, 3/4"):
        jx.batch.merge([tmp_path / "0", tmp_path / "2"])


class Shifted(jx.Law):
    def cgf(self, theta):
        return theta**2 / 2

    def sample(self, key, theta):
        return theta + jax.random.normal(key)


@pytest.mark.slow
def test_an_edit_anywhere_makes_another_problem(tmp_path, monkeypatch):
    jx.batch.run(Shifted(), TAIL, 0, checkpoint=tmp_path)
    before = snapshot(tmp_path)
    jx.batch.merge(tmp_path)
    far_away = jx.Tail(lambda mu: jnp.where(mu < -50, 2.0, mu), 1.0, 25)
    for model, event in [(NORMAL, TAIL), (Shifted(), far_away), (Shifted(), jx.Tail(lambda mu: mu, 1.0, 26))]:
        with pytest.raises(jx.JaxisError, match="another problem"):
            jx.batch.run(model, event, 0, checkpoint=tmp_path)
    monkeypatch.setattr(Shifted, "sample", lambda self, key, theta: theta - jax.random.normal(key))
    with pytest.raises(jx.JaxisError, match="another problem"):
        jx.batch.run(Shifted(), TAIL, 0, checkpoint=tmp_path)
    assert snapshot(tmp_path) == before


def test_a_checkpoint_survives_an_upgrade_but_not_an_edit(tmp_path, monkeypatch):
    jx.batch.run(NORMAL, TAIL, 0, checkpoint=tmp_path, paths=10_000)
    monkeypatch.setattr(fingerprint, "__version__", "99")
    monkeypatch.setattr(fingerprint, "_operations", lambda problem: "traced differently")
    with pytest.raises(jx.JaxisError, match="another problem"):
        jx.batch.run(NORMAL, jx.Tail(lambda mu: 1.001 * mu, 1.0, 25), 0, checkpoint=tmp_path)
    assert jx.batch.run(NORMAL, TAIL, 0, checkpoint=tmp_path, paths=20_000).paths == 20_000


def test_sweep_from_python(tmp_path):
    problem = lambda b, n: (NORMAL, jx.Tail(lambda mu: mu, b, n))
    with pytest.warns(jx.JaxisWarning, match="At b=.*, n=0: n must be"):
        points = jx.batch.sweep(problem, {"b": np.array([0.5, 1.0]), "n": [0, 25]}, 0, rel_error=0.005)
    assert [point.estimate is None for point in points] == [True, False, True, False]
    assert_close(points[3].estimate, stats.norm.sf(5))
    jx.batch.write(points, tmp_path / "out.jsonl")
    assert len((tmp_path / "out.jsonl").read_text().splitlines()) == 4


@pytest.mark.usefixtures("room")
def test_sweep_keeps_the_other_points_and_reuses_compiled_code(run):
    run("run job.py --set b=0.9")
    with compilations() as seen:
        status, out, err = run("run job.py --sweep b=1, 0, 0.5 --sweep n=25,16 --paths 1e5 --json --out all.jsonl")
    records = [json.loads(line, parse_constant=pytest.fail) for line in out.splitlines()]
    assert (status, seen, len(records)) == (1, [], 6)
    assert "at b=0, n=25: job.py, line 5, `scale = 1 / b`: ZeroDivisionError" in err
    assert records[0]["probability"] == pytest.approx(stats.norm.sf(5), abs=4 * records[0]["std_error"])
    assert {"parameters", "key", "proposal", "versions", "device", "seconds", "format_version"} <= set(records[0])
    with open("all.jsonl") as file:
        assert file.read() == out


def test_csv_keeps_text_as_text(run):
    assert run("run job.py --set b=-1 --sweep note==1+1,@x,'007',MAR1,plain --out a.csv")[0] == 0
    with open("a.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["note"] for row in rows] == ["'=1+1", "'@x", "'007", "'MAR1", "plain"]
    assert (rows[0]["b"], rows[0]["parameter_paths"]) == ("-1", "1")


def test_sharded_sweep_merges_point_by_point(run):
    whole = run("run job.py --sweep b=1,0.5 --paths 20_001 --json")[1]
    for k in range(2):
        run(f"run job.py --sweep b=1,0.5 --paths 20_001 --shard {k}/2 --checkpoint shards/{k}")
    merged = run("merge shards/0 shards/1 --json")[1]
    for a, b in zip(*(map(json.loads, text.splitlines()) for text in (whole, merged)), strict=True):
        assert (a["parameters"], a["paths"], a["hits"]) == (b["parameters"], b["paths"], b["hits"])
    status, out, err = run("merge shards/1")
    assert status == 1 and "missing: 0/2" in err and "e-07" in out


@pytest.mark.slow
def test_examples_and_report(run, tmp_path):
    assert "regime-switching  (c=70.0, n0=10, n1=100)" in run("examples")[1]
    assert "95% interval" in run("run job.py --set b=1 --plot one.png")[1]
    run("run job.py --sweep b=1,2 --sweep n=4,9 --plot many.pdf")
    assert (tmp_path / "one.png").read_bytes()[1:4] == b"PNG" and (tmp_path / "many.pdf").read_bytes()[1:4] == b"PDF"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.py", "Cannot read the job absent.py"),
        ("run broken.py", "broken.py, line 2, `def problem(:`: SyntaxError"),
        ("run empty.py", "has no function `problem`"),
        ("run numpy_g.py", "line 3, `g = lambda mu: np.exp(mu)`: g passes a traced value"),
        ("run job.py", "needs the parameter b"),
        ("run job.py --set b=1 --set z=2", "has no parameter z"),
        ("run job.py --set b", "NAME=VALUE"),
        ("run job.py --set b=1 --sweep b=1,2", "both set and swept"),
        ("run job.py --set b=1 --paths many", "--paths must be a number"),
        ("run job.py --set b=1 --out no/such/place.csv", "Cannot write no/such/place.csv"),
        ("run job.py --set b=1 --out job.py", "would overwrite"),
        ("run job.py --set b=0 --out kept.csv", "ZeroDivisionError"),
        ("run job.py --set b=1 --shard 3/3", "I from 0"),
        ("run job.py --set b=1 --shard 0/3", "checkpoint directory"),
        ("run job.py --set b=1 --processes 2", "need --distributed"),
        ("run job.py --set b=2 --checkpoint saved", "another problem"),
        ("run job.py --set b=1 --key 1 --checkpoint saved", "for the key 0"),
        ("run job.py --set b=1 --shard 1/2 --checkpoint saved", "for shard 0/1"),
        ("run job.py --set b=1 --checkpoint damaged", "is damaged"),
        ("run job.py --set b=1 --checkpoint newer", "upgrade jaxis"),
        ("run job.py --set b=1 --checkpoint busy", "Another run is writing"),
        ("run job.py --set b=1 --checkpoint kept.csv", "Cannot keep a checkpoint"),
        ("merge saved saved", "Shard 0/1 is given twice"),
        ("merge busy", "holds no checkpoint"),
        ("walk", "invalid choice"),
    ],
)
def test_a_fault_gives_one_line_and_touches_nothing(run, tmp_path, line, message):
    run("run job.py --set b=1 --checkpoint saved")
    saved = (tmp_path / "saved/checkpoint.json").read_text()
    files = {
        "broken.py": "x = 1\ndef problem(:\n",
        "empty.py": "",
        "numpy_g.py": "import numpy as np, jaxis as jx\n\ng = lambda mu: np.exp(mu)\n"
        "problem = lambda: (jx.Normal(), jx.Tail(g, 2, 5))",
        "kept.csv": "old results",
        "damaged/checkpoint.json": saved[:-20],
        "newer/checkpoint.json": saved.replace('"version": 2', '"version": 3'),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    before = snapshot(tmp_path)
    with locked(tmp_path / "busy"):
        status, out, err = run(line)
    assert status != 0 and out == "" and err.count("\n") == 1 and message in err
    assert snapshot(tmp_path) == before


def test_values_as_people_type_them():
    typed = ["1e9", "1_000_000", "1,000,000", " 2.5e3 ", "0.1%", "18446744073709551615"]
    assert [values.number("--x", text) for text in typed] == [10**9, 10**6, 10**6, 2500, 0.001, 2**64 - 1]
    given = values.assignments("--set", ["a = 1.0, b=none", "c=[1, 2], (3,)", "d=two words"])
    assert given == {"a": [1.0], "b": [None], "c": [[1, 2], (3,)], "d": ["two words"]}
    assert isinstance(given["a"][0], float)
