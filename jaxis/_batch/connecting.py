"""Joining the processes of a job."""

import os
from typing import Any

import jax

from jaxis._batch.slurm import own_gpus
from jaxis._batch.team import Team
from jaxis._errors import JaxisError
from jaxis._numerics.arguments import whole


def connect(coordinator: str | None = None, processes: int | None = None, process_id: int | None = None) -> None:
    """Joins the other processes of a job through `jax.distributed`. Call it before any other use of JAX.

    Under Slurm it needs no arguments. Otherwise give the HOST:PORT of process 0, the count of processes and this
    one's number, here or in JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID.
    """
    given: list[Any] = [coordinator, processes, process_id]
    for k, name in enumerate(["JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID"]):
        if given[k] is None and (text := os.environ.get(name)):
            given[k] = int(text) if k and text.isdecimal() else text
    options: dict[str, Any] = {"cluster_detection_method": "slurm"}
    if None not in given:
        given[1] = whole("processes", given[1])
        given[2] = whole("process_id", given[2], 0, given[1] - 1)
        options["cluster_detection_method"] = "deactivate"
    elif "SLURM_STEP_NODELIST" not in os.environ:
        raise JaxisError(
            "A distributed run needs Slurm's srun, or a coordinator, a count of processes and a process id; "
            "give all three, as in --coordinator HOST:PORT --processes 2 --process-id 0."
        )
    if given[0] is not None:
        host, _, port = str(given[0]).rpartition(":")
        if not (host and port.isdecimal()):
            raise JaxisError(f"coordinator must be HOST:PORT, such as node1:7777; got {given[0]!r:.80}.")
        if host in ("localhost", "127.0.0.1", "[::1]"):  # JAX would listen on every interface
            options["coordinator_bind_address"] = given[0]
    refusal = None
    if options["cluster_detection_method"] == "slurm":
        try:
            options["local_device_ids"] = own_gpus(os.environ)
        except JaxisError as error:  # raised once the others can be told
            refusal = error
    _initialize(given, options)
    with Team(distributed=True).together():  # the first exchange must find all processes waiting within 30 seconds
        if refusal is not None:
            raise refusal


def _initialize(given: list[Any], options: dict[str, Any]) -> None:
    """Without JAX's preemption service, whose handler would swallow SIGTERM."""
    service = "jax_enable_preemption_service"
    before = jax.config.values[service]
    jax.config.update(service, False)
    try:
        jax.distributed.initialize(*given, **options)
    except (RuntimeError, ValueError, KeyError) as error:
        raise JaxisError(
            f"Cannot join the other processes: {error} Check the coordinator, and connect first."
        ) from error
    finally:
        jax.config.update(service, before)
