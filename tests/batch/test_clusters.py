"""The parts of a cluster job that need no second process."""

import errno
import fcntl
import shutil
import types

import pytest

import jaxis as jx
from jaxis._batch import locking, records
from jaxis._batch.checkpoint import read_state, write_state
from jaxis._batch.slurm import own_gpus

NORMAL, TAIL = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)


def slurm(visible, tasks, task=0, **others):
    env = {"SLURM_STEP_TASKS_PER_NODE": tasks, "SLURM_LOCALID": str(task), "CUDA_VISIBLE_DEVICES": visible}
    return env | {f"SLURM_{name}": value for name, value in others.items()}


@pytest.mark.parametrize(
    ("env", "gpus"),
    [
        (slurm("0,1,2,3", "1(x2)"), [0, 1, 2, 3]),
        (slurm("0,1,2,3", "4(x2)", 2), [2]),
        (slurm("0,1,2,3", "2", 1), [1, 3]),
        (slurm("0,1,2,3", "4(x2),1", NODEID="2"), [0, 1, 2, 3]),
        (slurm("3", "4", 3, GPUS_PER_TASK="1"), [0]),
        (slurm("0,1", "2", 1, GPUS_PER_TASK="a100:2"), [0, 1]),
        (slurm("0,1,2,3", "4", 3, GPUS_PER_TASK="1", GPU_BIND="none"), [3]),
        (slurm("0", "4", 3, GPUS_ON_NODE="4"), [0]),
        (slurm("0", "4", 3, TRES_BIND="gres/gpu:per_task:1"), [0]),
        ({"SLURM_NTASKS": "1"}, []),
        (slurm("NoDevFiles", "4", 3), None),
        (slurm("0,1", "4") | {"JAX_LOCAL_DEVICE_IDS": "1"}, None),
    ],
)
def test_each_slurm_task_gets_its_share_of_the_gpus(env, gpus):
    assert own_gpus(env) == gpus


@pytest.mark.parametrize(
    ("sockets", "each", "tasks"), [(2, 2, 4), (2, 2, 2), (2, 4, 8), (2, 4, 6), (4, 2, 8), (2, 3, 6)]
)
@pytest.mark.parametrize("in_blocks", [True, False])
def test_tasks_that_are_closest_to_the_same_gpus_share_them(sockets, each, tasks, in_blocks):
    visible, claimed = ",".join(map(str, range(each))), []
    for task in range(tasks):
        socket = task // max(tasks // sockets, 2) if in_blocks else task % sockets
        gpus = own_gpus(slurm(visible, str(tasks), task, GPUS_ON_NODE=str(sockets * each), GPU_BIND="closest"))
        assert gpus
        claimed += [(socket, gpu) for gpu in gpus]
    assert len(set(claimed)) == len(claimed)


@pytest.mark.parametrize("number", [524, errno.EINVAL, errno.ENOSYS])
def test_any_refusal_of_flock_gives_a_lease(number, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(number, "Unknown error")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locking.locked(tmp_path):
        assert (tmp_path / ".lease").exists()


def test_more_tasks_than_gpus_are_refused():
    with pytest.raises(jx.JaxisError, match="--ntasks-per-node=2"):
        own_gpus(slurm("0,1", "4", GPUS_ON_NODE="2"))


@pytest.fixture(scope="module")
def shard(tmp_path_factory):
    directory = tmp_path_factory.mktemp("shard")
    jx.batch.run(NORMAL, TAIL, 0, paths=10_000, shard=(0, 2), checkpoint=directory)
    return directory


@pytest.mark.parametrize(
    ("event", "key", "options", "message"),
    [
        (jx.Tail(lambda mu: mu, 1.01, 25), 0, {}, "different problems"),
        (jx.Tail(lambda mu: mu, 1.0, 26), 0, {}, "different problems"),
        (TAIL, 1, {}, "different keys"),
        (TAIL, 0, {"shard": (1, 3)}, "different counts of shards"),
        (TAIL, 0, {"max_steps": 25}, "different values of max_steps"),
        (TAIL, 0, {"shard": (0, 2)}, "given twice"),
    ],
)
def test_shards_of_different_jobs_are_not_merged(shard, tmp_path, event, key, options, message):
    jx.batch.run(NORMAL, event, key, paths=10_000, checkpoint=tmp_path, **{"shard": (1, 2)} | options)
    with pytest.raises(jx.JaxisError, match=message):
        jx.batch.merge([shard, tmp_path])


def test_an_unfinished_shard_is_named(shard, tmp_path):
    write_state(tmp_path, read_state(shard)._replace(shard=(1, 2), stop_reason=None))
    with pytest.warns(jx.JaxisWarning, match="not finished: 1/2"):
        assert jx.batch.merge([shard, tmp_path]).stop_reason == "interrupted"


def test_a_run_that_lost_its_lease_saves_nothing(shard, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    directory = shutil.copytree(shard, tmp_path / "copy")
    with locking.locked(directory):
        write_state(directory, read_state(shard))
        (directory / ".lease").write_text("elsewhere 1\n")
        with pytest.raises(jx.JaxisError, match="Another run is writing"):
            write_state(directory, read_state(shard))
    assert (directory / ".lease").read_text() == "elsewhere 1\n"


def test_saving_a_sweep_is_linear_in_its_length(tmp_path, monkeypatch):
    clock, written = types.SimpleNamespace(now=0.0), []

    def write(points, _path):
        clock.now += 1e-3 * len(points)
        written.append(len(points))

    monkeypatch.setattr(records, "write", write)
    monkeypatch.setattr(records, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    results = records.Results(tmp_path / "out.csv")
    for k in range(10_000):
        clock.now += 0.1
        results.add(records.Point({"k": k}, "an estimate"))
    results.save()
    assert written[:3] == [1, 2, 3] and written[-1] == 10_000
    assert sum(written) < 10 * 10_000
