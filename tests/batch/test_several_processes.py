"""The command line in real processes: killed, resumed, split over devices, shards and hosts."""

import json
import os
import random
import resource
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from support import SIGMAS

pytestmark = pytest.mark.slow

JOB = ["run", "ruin", "--set", "capital=20", "--key", "7", "--json"]
SHORT, LONG = ["--paths", "300_001"], ["--paths", "6e6"]
# So that no machine ends a long run before it is stopped. Asking for more paths would buy a minute of design.
CRAWL = """import sys, time
from jaxis._batch import cli, running
draw, agree = running._Worker.draw, running._Worker.agree
running._Worker.draw = lambda *args: time.sleep({pause}) or draw(*args)
running._Worker.agree = lambda self, count, stop: agree(self, min(count, 8000), stop)
"""
IN_SMALL_SLICES = CRAWL.format(pause=0.02) + "sys.exit(cli.main())"
WITHOUT_FLOCK = """import errno, fcntl, socket, sys
def refuse(*args):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = refuse
host = sys.argv.pop(1)
socket.gethostname = lambda: host
from jaxis._batch import locking
locking._RENEWAL_SECONDS, locking._EXPIRY_SECONDS = 0.1, 5
"""
SLOWLY_WITHOUT_FLOCK = WITHOUT_FLOCK + CRAWL.format(pause=0.5) + "sys.exit(cli.main())"
FRAGILE_JOB = """import pathlib, jax, jaxis as jx
from jaxis._simulation.runner import QueueRunner as Runner
summaries = Runner.summaries

def exhausted(*args):
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

def problem(fault):
    Runner.summaries = exhausted if fault == "memory" and jax.process_index() == 1 else summaries
    if fault == "file":
        pathlib.Path("data.txt").read_text()
    return jx.examples.ruin(20)
"""


@pytest.fixture(scope="module")
def start():
    running = []

    def start(*arguments, env=None, program=("-m", "jaxis"), **options):
        command = [sys.executable, *program, *map(str, arguments)]
        env = os.environ | {"JAX_PLATFORMS": "cpu"} | (env or {})
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        running.append(subprocess.Popen(command, env=env, text=True, **pipes, **options))
        return running[-1]

    yield start
    for process in running:
        process.kill()
        process.communicate()


def finish(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return json.loads(out)


def assert_same(a, b):
    assert (a["paths"], a["hits"]) == (b["paths"], b["hits"])
    assert a["probability"] == pytest.approx(b["probability"], rel=1e-6)
    assert a["std_error"] == pytest.approx(b["std_error"], rel=1e-4)


def saved_paths(directory):
    path = directory / "checkpoint.json"
    return json.loads(path.read_text())["content"]["tally"]["summary"]["paths"] if path.exists() else 0


def wait_for_progress(process, directory):
    before = saved_paths(directory)
    while saved_paths(directory) == before and process.poll() is None:
        time.sleep(0.01)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def pair(start, *arguments, slurm=False, homes=(None, None)):
    command = [*arguments, "--distributed", "--coordinator", free_address()]
    if not slurm:
        return [start(*command, "--processes", 2, "--process-id", rank, cwd=homes[rank]) for rank in (0, 1)]
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    return [start(*command, env=job | {"SLURM_PROCID": rank}) for rank in "01"]


@pytest.fixture(scope="module")
def unbroken(start):
    result = finish(start(*JOB, *LONG))
    assert abs(result["probability"] - 0.8 * np.exp(-4)) < SIGMAS * result["std_error"]
    return result


def test_ten_kills_in_mid_run_change_nothing(start, unbroken, tmp_path):
    rng, command, saved = random.Random(0), [*JOB, *LONG, "--checkpoint", tmp_path], 0
    for _ in range(10):
        process = start(*command, program=("-c", IN_SMALL_SLICES))
        wait_for_progress(process, tmp_path)
        time.sleep(rng.uniform(0, 0.03))
        process.kill()
        process.communicate()
        assert process.returncode == -signal.SIGKILL and saved < saved_paths(tmp_path) < unbroken["paths"]
        saved = saved_paths(tmp_path)
    assert_same(finish(start(*command)), unbroken)


def test_devices_shards_and_processes_agree(start, tmp_path):
    whole = finish(start(*JOB, *SHORT))
    eight = finish(start(*JOB, *SHORT, env={"JAX_NUM_CPU_DEVICES": "8"}))
    for shard in [start(*JOB, *SHORT, "--shard", f"{k}/3", "--checkpoint", tmp_path / str(k)) for k in range(3)]:
        finish(shard)
    merged = finish(start("merge", *sorted(tmp_path.iterdir()), "--json"))
    leader, follower = pair(start, *JOB, *SHORT)
    shared = finish(leader)
    assert (follower.communicate(timeout=60)[0], follower.returncode) == ("", 0)
    assert (eight["device"], shared["device"]) == ("cpu x 8", "cpu x 2")
    for result in (eight, merged, shared):
        assert_same(result, whole)


def test_a_team_that_loses_a_process_resumes(start, unbroken, tmp_path):
    command = [*JOB, *LONG, "--checkpoint", tmp_path]
    leader, follower = pair(start, *command)
    wait_for_progress(leader, tmp_path)
    follower.kill()
    leader.communicate(timeout=200)
    assert leader.returncode != 0 and 0 < saved_paths(tmp_path) < 6e6
    assert_same(finish(pair(start, *command, slurm=True)[0]), unbroken)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_stops(start, number, tmp_path):
    process = start(*JOB, *LONG, "--checkpoint", tmp_path, program=("-c", IN_SMALL_SLICES))
    wait_for_progress(process, tmp_path)
    process.send_signal(number)
    out, err = process.communicate(timeout=60)
    result = json.loads(out)
    assert (process.returncode, result["stop_reason"], result["paths"]) == (130, "interrupted", saved_paths(tmp_path))
    assert "Traceback" not in err and "resume" in err


def test_a_full_disk_leaves_the_checkpoint_whole(start, tmp_path):
    finish(start(*JOB, *SHORT, "--checkpoint", tmp_path))
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    process = start(*JOB, *LONG, "--checkpoint", tmp_path)
    if not hasattr(resource, "prlimit"):
        pytest.skip("needs Linux to limit the size of files")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (500, 500))
    err = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and len(err.splitlines()) == 1 and "Free some space" in err
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.fixture
def homes(tmp_path):
    """A directory for each of two processes, as on hosts that share no files. Only the first has data.txt."""
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "job.py").write_text(FRAGILE_JOB)
    (tmp_path / "a/data.txt").touch()
    return tmp_path / "a", tmp_path / "b"


def test_a_failure_in_one_process_costs_one_point_and_gives_its_cause(start, homes):
    team = pair(start, "run", "job.py", "--sweep", "fault=memory,no,file,never", "--json", *SHORT, homes=homes)
    out = [process.communicate(timeout=200)[0] for process in team][0]
    memory, second, file, last = map(json.loads, out.splitlines())
    assert [process.returncode for process in team] == [1, 1]
    assert memory["error"].startswith("In process 1") and "Out of memory" in memory["error"]
    assert file["error"].startswith("In process 1: job.py, line 11") and "data.txt" in file["error"]
    assert abs(last["probability"] - 0.8 * np.exp(-4)) < SIGMAS * last["std_error"]
    assert_same(second, last)


def test_a_process_that_cannot_start_the_job_stops_the_others(start, homes):
    (homes[1] / "job.py").unlink()
    for process in pair(start, "run", "job.py", "--sweep", "fault=no,never", homes=homes):
        assert "In process 1: Cannot read the job" in process.communicate(timeout=100)[1]
        assert process.returncode == 2


def test_an_interrupt_before_any_path_stops_every_process(start, tmp_path):
    job = "import os, signal, time\ndef problem():\n    os.kill(os.getpid(), signal.SIGTERM)\n    time.sleep(60)"
    homes = tmp_path / "a", tmp_path / "b"
    for home, text in zip(homes, ["from jaxis.examples import ruin as problem", job], strict=True):
        home.mkdir()
        (home / "job.py").write_text(text)
    for process in pair(start, "run", "job.py", homes=homes):
        assert "Interrupted" in process.communicate(timeout=100)[1]
        assert process.returncode == 130


def test_sigterm_still_works_after_connect(start):
    code = "import sys, time, jaxis; jaxis.batch.connect(sys.argv[1], 1, 0); print(flush=True); time.sleep(100)"
    process = start(free_address(), program=("-c", code))
    process.stdout.readline()
    process.terminate()
    assert process.wait(timeout=30) == -signal.SIGTERM


def test_without_flock_a_live_run_is_respected_and_a_dead_one_is_not(start, tmp_path):
    on = lambda host, paths: start(
        host, *JOB, "--paths", paths, "--checkpoint", tmp_path, program=("-c", SLOWLY_WITHOUT_FLOCK)
    )
    first = on("node1", "6e6")
    wait_for_progress(first, tmp_path)
    assert "Another run is writing" in on("node2", "6e6").communicate(timeout=100)[1]
    first.kill()
    first.communicate()
    assert (tmp_path / ".lease").read_text().startswith("node1")
    wanted = saved_paths(tmp_path) + 10_000
    assert finish(on("node2", wanted))["paths"] == wanted
    assert not (tmp_path / ".lease").exists()
