"""Which of its node's GPUs a Slurm task should use. JAX's own rule, GPU number SLURM_LOCALID, suits one layout only."""

import math
import re
from collections.abc import Mapping

from jaxis._errors import JaxisError


def _last_number(text: str | None) -> int | None:
    """Of a count such as "4" or "a100:4"."""
    found = re.search(r"(\d+)$", text or "")
    return int(found[1]) if found else None


def _tasks_on_node(env: Mapping[str, str]) -> int | None:
    """From a list such as "4(x2),1", which means four tasks on each of two nodes and one on a third."""
    layout = env.get("SLURM_STEP_TASKS_PER_NODE") or env.get("SLURM_TASKS_PER_NODE", "")
    counts = [int(n) for n, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", layout) for _ in range(int(nodes or 1))]
    node = int(env.get("SLURM_NODEID", 0))
    if node < len(counts):
        return counts[node]
    return 1 if env.get("SLURM_NTASKS") == "1" else None


def _visible_gpus(env: Mapping[str, str]) -> int | None:
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        if name in env:
            return len([gpu for gpu in env[name].split(",") if gpu not in ("", "-1", "NoDevFiles")])
    return _last_number(env.get("SLURM_GPUS_ON_NODE"))


def _binding(env: Mapping[str, str]) -> str:
    return env.get("SLURM_GPU_BIND") or env.get("SLURM_TRES_BIND", "")


def _was_given_its_own(env: Mapping[str, str], visible: int) -> bool:
    """As under --gpus-per-task, or a --gpu-bind that names each task's GPUs. They are then numbered from 0."""
    is_named = re.search(r"per_task|single|map_gpu|mask_gpu", _binding(env)) is not None
    return is_named or visible == _last_number(env.get("SLURM_GPUS_PER_TASK"))


def _place_among_sharers(env: Mapping[str, str], tasks: int, visible: int, on_node: int) -> tuple[int, int]:
    """(i, k): this task is number i of the k that may see the same GPUs.

    A node's GPUs fall into g groups, as under --gpu-bind=closest they do by socket. Slurm does not say whether it dealt
    the tasks to the groups in blocks or in turn. Task t takes i = (t + t // lcm(g, k)) mod k, which differs within a
    group either way.
    """
    task, groups = int(env.get("SLURM_LOCALID", 0)), max(on_node // visible, 1)
    if "closest" in _binding(env) and tasks <= visible:  # they may all be on one socket
        return task, tasks
    sharers = math.ceil(tasks / groups)
    return (task + task // math.lcm(groups, sharers)) % sharers, sharers


def own_gpus(env: Mapping[str, str]) -> list[int] | None:
    """The `local_device_ids` of this task: empty for all that it sees, and None to leave the choice to JAX."""
    visible, tasks = _visible_gpus(env), _tasks_on_node(env)
    if env.get("JAX_LOCAL_DEVICE_IDS") or env.get("JAX_PLATFORMS") == "cpu":
        return None
    if tasks == 1 or (visible and _was_given_its_own(env, visible)):
        return list(range(visible or 0))
    if not visible:
        return None
    on_node = max(_last_number(env.get("SLURM_GPUS_ON_NODE")) or 0, visible)
    if tasks is None:
        return list(range(visible)) if visible == 1 or visible < on_node else None
    if on_node < tasks:
        raise JaxisError(
            f"{tasks} tasks on one node share {on_node} GPU{'s' if on_node > 1 else ''}, and each would claim a GPU's "
            f"memory; ask for --ntasks-per-node={on_node}, or for --gpus-per-task=1."
        )
    place, sharers = _place_among_sharers(env, tasks, visible, on_node)
    return list(range(place % visible, visible, sharers))
