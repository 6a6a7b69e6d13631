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


@pytest.fixture(scope="module")
def start():
    running = []

    def start(*arguments, env=None, **options):
        command = [sys.executable, "-m", "jaxis", *map(str, arguments)]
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


def pair(start, *arguments, slurm=False):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        command = [*arguments, "--distributed", "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}"]
    if not slurm:
        return [start(*command, "--processes", 2, "--process-id", rank) for rank in (0, 1)]
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    return [start(*command, env=job | {"SLURM_PROCID": rank}) for rank in "01"]


@pytest.fixture(scope="module")
def unbroken(start):
    result = finish(start(*JOB, *LONG))
    assert abs(result["probability"] - 0.8 * np.exp(-4)) < SIGMAS * result["std_error"]
    return result


def test_ten_kills_change_nothing(start, unbroken, tmp_path):
    rng, command = random.Random(0), [*JOB, *LONG, "--checkpoint", tmp_path]
    for turn in range(10):
        process = start(*command)
        if turn % 3:
            wait_for_progress(process, tmp_path)
        time.sleep(rng.uniform(0, 0.1 if turn % 3 else 2))
        process.kill()
        process.communicate()
    assert saved_paths(tmp_path) > 0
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
    process = start(*JOB, "--paths", "1e11", "--checkpoint", tmp_path)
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
