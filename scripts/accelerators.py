"""Compiles the kernels with the real compilers for a TPU v5e and an A100, with no device. See scripts/accelerators.

Nothing can be run this way. Launches and host waits are counted in the program that XLA schedules for the A100: a
launch is an instruction that does work, and a wait is a turn of a loop whose trip count XLA does not know.
Arguments choose kernels and platforms by parts of their names, as in `scripts/accelerators "Example 2" A100`.
"""

import os

# Left to itself, libtpu would ask a cloud metadata server what machine this is.
os.environ.update(
    JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1", TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost",
    TPU_WORKER_ID="0", TF_CPP_MIN_LOG_LEVEL="2",
)  # fmt: skip

import re
import sys
import time
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import problems
from jax.experimental import topologies

import jaxis as jx
from jaxis._backward.solution import solve
from jaxis._cross_entropy import fitting
from jaxis._numerics.compiling import Flattened
from jaxis._proposals.in_time import SplittingInTime
from jaxis._proposals.scores import ScoreMixture
from jaxis._simulation import kernel, layout, runner, score_runners, score_walker, stride_runner
from jaxis._simulation.problem import Plan, Problem
from jaxis._splitting.generation import generation
from jaxis._splitting.island import roots

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 80000000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" dnn_version_info { major: 9 } runtime_version { major: 12 minor: 9 } device_description_str: "A100"
"""  # noqa: E501
PLATFORMS = {  # the four devices, and the bytes that JAX may use on each
    "v5e": (lambda: topologies.get_topology_desc("v5e:2x2", "tpu").devices, 16e9),
    "A100": (lambda: topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x4").devices, 60e9),
}
MOST_LAUNCHES, MOST_WAITS = 3, 1 / 16  # a step, for Example 2 on the A100
KEY = np.zeros(2, np.uint32)
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "partition-id", "opt-barrier"}


class Work(NamedTuple):
    launches: float = 0
    waits: float = 0


def work_of(text: str) -> tuple[Work, Work | None]:
    """Of the whole program, and of one turn of its largest loop of unknown length. Such a loop counts as one turn."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    turns = []

    def count(name: str) -> np.ndarray:
        total = np.zeros(2)
        for line in bodies[name].splitlines():
            operation = re.search(r" ([a-z][\w-]*)\(", line.partition(" = ")[2])[1]
            called = lambda role, line=line: count(re.search(rf"{role}=%?([\w.-]+)", line)[1])
            if operation == "while":
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                    total += int(known[1]) * called("body")
                else:
                    turns.append(called("body") + called("condition") + [0, 1])
                    total += turns[-1]
            elif operation == "call":
                total += called("to_apply")
            elif operation not in FREE and not operation.endswith("-done"):
                total += [1, int(operation == "conditional")]
        return total

    whole = count(re.search(r"^ENTRY %?([\w.-]+)", text, re.MULTILINE)[1])
    return Work(*whole), Work(*max(map(tuple, turns))) if turns else None


class Program(NamedTuple):
    function: Any
    arguments: tuple
    dtype: str
    static: dict = {}
    devices: int = 1
    steps_a_turn: int | None = None  # of its main loop
    steps_a_call: int | None = None  # if it has no such loop


def runner_for(problem, proposal, dtype, memory):
    """As an accelerator with that much memory would get it."""
    with (
        mock.patch.object(layout, "is_accelerator", return_value=True),
        mock.patch.object(layout, "memory_of", return_value=memory),
    ):
        return Problem(*problem).runner(Plan(proposal, None, np.dtype(dtype)))


def fixed(problem, dtype, proposal=None, count=1, steps=kernel.ACCELERATOR_STRIDE):
    def build(devices, memory):
        atoms = jx.proposals.FiniteMixture(np.full((2, *problem[0].shape), 0.1), np.zeros(2))
        own = runner_for(problem, proposal(*problem) if proposal else atoms, dtype, memory)
        function = runner.paths_kernel(tuple(devices[:count]), own.layout)
        return Program(function, own.arguments(KEY, [], count), dtype, devices=count, steps_a_turn=steps)

    return build


def summing(devices, memory):
    shape = layout.Layout(True, 2**17, 32)
    column = lambda dtype: jax.ShapeDtypeStruct((1, shape.capacity + 1), dtype)
    columns = column(np.float64), column(np.int32), column(np.int32)
    return Program(runner.block_sums, (columns, np.zeros(1, np.int32)), "float64", {"shape": shape})


def stepwise(problem, dtype, proposal, watched=None):
    def build(devices, memory):
        own = runner_for(problem, proposal(*problem), dtype, memory)
        lanes = np.zeros((2, own.lanes), np.uint32), np.zeros(own.lanes, bool)
        arguments = Flattened.of((own.driver, own.rule)), KEY, own.idle, own.tape_form, *lanes, np.int32(0), watched
        function = stride_runner.stride_kernel(devices[0].platform)
        return Program(function, arguments, dtype, own.settings, steps_a_call=own.tape_form.moved.shape[0])

    return build


def in_scores(function, arguments, problem=None):
    """`arguments(lanes, size)` are those after the path."""

    def build(devices, memory):
        path, lanes = Problem(*problem or LIMIT_STATE).score_path(None), 4096
        return Program(jax.jit(function), (path, *arguments(lanes, path.size)), "float64")

    return build


def moves(lanes, size):
    return KEY, np.float64(0), np.zeros((lanes, 2), np.uint32), np.zeros((lanes, size + 1)), np.zeros(lanes)


def mixed(lanes, size, contaminated=None):
    mixture = ScoreMixture((size,), size, 0, np.ones(size), np.ones(size), np.ones(size), [0.0, 0.0], contaminated)
    return mixture.padded(), KEY, np.zeros((2, lanes), np.uint32)


def with_outliers(lanes, size):
    return mixed(lanes, size, {"chances": np.full((2, size), 0.5), "means": np.ones((2, size)), "scales": [1.0, 1.0]})


def along_axes(lanes, size):
    mixture = ScoreMixture((size,), size, 0, np.ones(size), [1.0], [0.5], [0.0, 0.0], axes=np.eye(size)[:1])
    return mixture.padded(), *mixed(lanes, size)[1:]


def particles(devices, memory):
    plan = SplittingInTime((), 0, [[0, 0], [0, 1]], [0.9, 0.1])
    own = runner_for(CUSUM, plan, "float64", memory)._strides
    lanes = np.zeros((2, own.lanes), np.uint32), np.zeros(own.lanes, bool)
    arguments = Flattened.of((own.driver, own.rule)), KEY, own.idle, own.tape_form, *lanes, np.int32(0), np.False_
    return Program(stride_runner.stride_kernel(devices[0].platform), arguments, "float64", {"accelerator": False})


def ensemble(devices, memory):
    own = runner_for(
        DRIVES, SplittingInTime((), 256, [[0] * 5, [0, 0, 0, 2, 0]], [0.9, 0.1]), "float64", memory
    )._strides
    arguments = Flattened.of((own.driver, own.rule)), KEY, roots(own), KEY, np.int32(0), np.zeros(2)
    return Program(jax.jit(generation, static_argnames="accelerator"), arguments, "float64", own.settings)


class _Seen(Exception):
    pass


def training(devices, memory):
    """The optimiser's step, with the arguments that a real training gives it."""

    def intercept(function, _platform, **settings):
        def call(optimizer, *arguments):
            raise _Seen(Program(jax.jit(lambda *rest: function(optimizer, *rest)), arguments, "float64"))

        return call

    try:
        with mock.patch.object(fitting, "compiled", intercept):
            learned(*CUSUM)
    except _Seen as seen:
        return seen.args[0]


def traced(function, dtype, *arguments):
    """A public function under the user's own jit."""
    return lambda devices, memory: Program(jax.jit(function), arguments, dtype)


learned = lambda model, event: jx.proposals.learned(model, event, 0)
EXAMPLE_1, EXAMPLE_2 = jx.examples.two_sided_markov(), jx.examples.regime_switching()
CUSUM = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.maximum(x + e, 0)), jx.Ruin(15, horizon=100)
TAIL = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)
SPHERE = jx.Normal(np.zeros(200), 1.0), jx.Crossing(lambda mu: mu @ mu, 400, 1, 50)
COUNTS = jx.Poisson(2.0) - jx.Gamma(3.0, 1.0), jx.Ruin(20.0, horizon=500)
DRIVES = jx.JumpProcess(0, [1, -1], lambda x: [(20 - x) * 0.004, x * 56.0]), jx.Ruin(4, horizon=1.0)
PRICE = jx.Diffusion(1.0, 0.0, lambda x, t: 0.2 * x, jumps=(1.0, jx.Normal(0.0, 0.01))), jx.Ruin(2, horizon=0.5)
INPUTS = jx.Independent({"parts": jx.LogNormal(np.zeros(50), 0.2), "load": jx.Gamma(3.0, 1.0), "hits": jx.Poisson(2.0)})
LIMIT_STATE = INPUTS, jx.LimitState(lambda x: x["parts"].sum() - x["load"] * x["hits"])
ANY_THREE = jx.Normal(np.zeros(30), 1.0), jx.LimitState(lambda x: 2.5 - (x > 3).sum())
direct = lambda model, event: jx.proposals.direct(model)
slope = jax.grad(jx.rate, argnums=1)
KERNELS = {
    "Example 2, float32": fixed(EXAMPLE_2, "float32"),
    "Example 2, float64": fixed(EXAMPLE_2, "float64"),
    "Example 2, four devices": fixed(EXAMPLE_2, "float32", count=4),
    "Example 1, float64": fixed(EXAMPLE_1, "float64", steps=None),
    "Poisson and gamma, float32": fixed(COUNTS, "float32"),
    "a table of counts, float32": fixed((jx.Bernoulli(0.3), TAIL[1]), "float32", steps=None),
    "200 dimensions, float32": fixed(SPHERE, "float32"),
    "conjugate, float32": fixed(TAIL, "float32", jx.proposals.conjugate, steps=None),
    "a user's law, float64": fixed((problems.Laplace(1.0) - 0.5, jx.Ruin(20.0, horizon=500)), "float64"),
    "sums of blocks, float64": summing,
    "dynamic, float32": stepwise(TAIL, "float32", jx.proposals.dynamic),
    "learned CUSUM, float32": stepwise(CUSUM, "float32", learned),
    "learned CUSUM, float64": stepwise(CUSUM, "float64", learned),
    "a pilot's tape, float64": stepwise(CUSUM, "float64", learned, np.True_),
    "a jump process, float64": stepwise(DRIVES, "float64", direct),
    "a table of states, float64": stepwise(DRIVES, "float64", lambda *problem: solve(Problem(*problem)).tilts),
    "a diffusion, float64": stepwise(PRICE, "float64", direct),
    "splitting in time": particles,
    "a weighted ensemble": ensemble,
    "scores, a move": in_scores(score_walker._try, moves),
    "scores, a gradient": in_scores(score_walker._slope, lambda lanes, size: [np.zeros((lanes, size))]),
    "scores, a mixture": in_scores(score_runners.mixed_paths, mixed),
    "scores, outliers": in_scores(score_runners.mixed_paths, with_outliers, ANY_THREE),
    "scores, along axes": in_scores(score_runners.mixed_paths, along_axes, ANY_THREE),
    "training": training,
    "duality, float32": traced(slope, "float32", EXAMPLE_2[0], np.ones(3, np.float32)),
    "duality, float64": traced(slope, "float64", EXAMPLE_2[0], np.ones(3)),
}


def compile_for(program: Program, devices):
    mesh = jax.sharding.Mesh(np.array(devices[: program.devices]), "paths")
    place = jax.NamedSharding(mesh, jax.P())
    with jax.enable_x64(program.dtype == "float64"):

        def abstract(leaf):
            shaped = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
            return jax.ShapeDtypeStruct(shaped.shape, shaped.dtype, sharding=place)

        traced = program.function.trace(*jax.tree.map(abstract, program.arguments), **program.static)
        return traced.lower(lowering_platforms=("tpu" if devices[0].platform == "tpu" else "cuda",)).compile()


def per_step(program: Program, text: str) -> Work | None:
    whole, turn = work_of(text)
    if program.steps_a_call:  # the host waits once more, for the call itself
        return Work(whole.launches / program.steps_a_call, (whole.waits + 1) / program.steps_a_call)
    return Work(*(count / program.steps_a_turn for count in turn)) if program.steps_a_turn else None


def main(patterns):
    platforms = [name for name in PLATFORMS if name in patterns] or list(PLATFORMS)
    patterns = [pattern for pattern in patterns if pattern not in PLATFORMS]
    names = [name for name in KERNELS if not patterns or any(pattern in name for pattern in patterns)]
    failed = []
    print(f"{'kernel':28}{'device':8}{'MB':>8}{'launches a step':>17}{'steps a wait':>14}{'seconds to compile':>20}")
    for platform in platforms:
        devices, memory = list(PLATFORMS[platform][0]()), PLATFORMS[platform][1]
        for name in names:
            program, began = KERNELS[name](devices, memory), time.monotonic()
            try:
                built = compile_for(program, devices)
            except jax.errors.JaxRuntimeError as error:
                print(f"{name:28}{platform:8}fails: {str(error)[:600]}", flush=True)
                failed.append(f"{name} on {platform}")
                continue
            sizes = built.memory_analysis()
            used = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
            used -= sizes.alias_size_in_bytes  # a donated argument is also an output
            work = per_step(program, built.as_text()) if platform == "A100" else None  # a TPU runs its loops alone
            counts = f"{work.launches:17.2f}{1 / work.waits:14.1f}" if work else f"{'':31}"
            print(f"{name:28}{platform:8}{used / 1e6:8.1f}{counts}{time.monotonic() - began:20.0f}", flush=True)
            missed = (
                work and name.startswith("Example 2") and (work.launches > MOST_LAUNCHES or work.waits > MOST_WAITS)
            )
            if missed or used > memory / 2:
                failed.append(f"{name} on {platform}")
    print(f"Failed, or missed a target: {'; '.join(failed)}." if failed else "All compile, and meet the targets.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
