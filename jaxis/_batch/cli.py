"""The `jaxis` command. It exits with 0, with 1 if a run failed, 2 for bad arguments, and 130 if it was interrupted."""

import argparse
import contextlib
import inspect
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

import jax

from jaxis._batch import records, values
from jaxis._batch.arguments import parser
from jaxis._batch.connecting import connect
from jaxis._batch.jobs import BUNDLED, Job
from jaxis._batch.merging import merge_points
from jaxis._batch.report import check_report, save_report
from jaxis._batch.running import Options
from jaxis._batch.sweeping import sweep
from jaxis._batch.team import LostContact, Team
from jaxis._errors import JaxisError
from jaxis._io.files import check_writable
from jaxis._proposals.storage import load

_FAILED, _REFUSED, _INTERRUPTED = 1, 2, 130


def _say(message: object) -> None:
    print("jaxis:", " ".join(str(message).split()), file=sys.stderr)


def _print(text: str, stdout: TextIO) -> None:
    encoding = getattr(stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), end="", file=stdout, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stdout.fileno())  # so that the flush at exit does not fail again
        if not isinstance(error, BrokenPipeError):
            raise JaxisError(
                f"Cannot write the output: {error.strerror}. Free some space or send it elsewhere."
            ) from None


def _use_compilation_cache() -> None:
    """Unless the user has chosen a place, or there is none to write to."""
    with contextlib.suppress(OSError, RuntimeError):
        if jax.config.values["jax_compilation_cache_dir"] is None and jax.config.values["jax_enable_compilation_cache"]:
            directory = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxis"
            directory.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(directory))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # JAX then compiles


def _output_path(option: str, name: str | None, inputs: Iterable[str | None] = ()) -> Path | None:
    if name is None:
        return None
    path = Path(name).expanduser()
    if path.name == "checkpoint.json" or any(path.resolve() == Path(other).resolve() for other in inputs if other):
        raise JaxisError(f"{option} {name} would overwrite a file that the run uses; choose another name.")
    check_writable(path)
    return path


def _deliver(points: Iterable[records.Point], as_json: bool, out: Path | None, stdout: TextIO) -> list[records.Point]:
    """Prints and saves the points as they come, so that a later fault loses none."""
    results = records.Results(out)
    try:
        for point in points:
            if as_json and (point.estimate is not None or point._swept):
                _print(records.json_lines([point]), stdout)
            if point.error is not None:
                _say(f"at {records.label(point._swept)}: {point.error}" if point._swept else point.error)
            results.add(point)
    finally:
        try:
            if not as_json and results.has_estimate:
                _print(records.table(results.points), stdout)
        finally:
            results.save()
    return results.points


def _connect(args: argparse.Namespace, stdout: TextIO) -> TextIO:
    """Returns a stream for results: the collectives print to the process's own standard output."""
    counts = values.number("--processes", args.processes), values.number("--process-id", args.process_id)
    if not args.distributed:
        if (args.coordinator, *counts) != (None, None, None):
            raise JaxisError("--coordinator, --processes and --process-id need --distributed; add it.")
        return stdout
    results = os.fdopen(os.dup(1), "w", encoding=stdout.encoding)
    os.dup2(2, 1)
    connect(args.coordinator, *counts)
    return results


def _run(args: argparse.Namespace, stdout: TextIO) -> int:
    """Connects before anything else can fail, so that no process waits for one that has given up."""
    _use_compilation_cache()
    stdout = _connect(args, stdout)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    team = Team(args.distributed)
    with team.together():
        if team.rank > 0:  # process 0 prints and saves
            args.out, args.plot, stdout = None, None, io.StringIO()
        return _run_job(args, stdout)


def _run_job(args: argparse.Namespace, stdout: TextIO) -> int:
    fixed = {
        name: given[0] if len(given) == 1 else given for name, given in values.assignments("--set", args.set).items()
    }
    axes, shard = values.assignments("--sweep", args.sweep), values.shard(args.shard)
    names = ("key", "paths", "rel_error", "max_seconds", "max_steps", "max_calls")
    numbers: dict[str, Any] = {
        name: values.number(f"--{name}".replace("_", "-"), getattr(args, name)) for name in names
    }
    out = _output_path("--out", args.out, [args.job, args.proposal])
    if (picture := _output_path("--plot", args.plot, [args.job, args.proposal, args.out])) is not None:
        check_report(picture)
        if args.max_calls is not None and not axes:
            raise JaxisError("The report of --plot runs paths of its own, beyond --max-calls; give one of the two.")
    options = Options.read(
        **numbers, proposal=args.proposal and load(args.proposal), checkpoint=args.checkpoint, shard=shard,
        distributed=args.distributed, dtype=args.dtype, method=args.method,
    )  # fmt: skip
    job = Job.named(args.job)
    points = _deliver(sweep(job, axes, fixed, options), args.json, out, stdout)
    if points[-1].estimate is not None and points[-1].estimate.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if picture is not None and any(point.estimate is not None for point in points):
        save_report(picture, job, points, fixed)
    return _FAILED if any(point.error for point in points) else 0


def _merge(args: argparse.Namespace, stdout: TextIO) -> int:
    out = _output_path("--out", args.out)
    points = _deliver(merge_points(args.directories), args.json, out, stdout)
    return _FAILED if any(point.error for point in points) else 0


def _examples(_: argparse.Namespace, stdout: TextIO) -> int:
    for name, function in BUNDLED.items():
        _print(f"{name}  ({records.label(Job(function).defaults([]))})\n    {inspect.getdoc(function)}\n", stdout)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    stdout, args = sys.stdout, None
    try:
        args = parser().parse_args(values.rejoin(sys.argv[1:] if arguments is None else arguments))
        with contextlib.redirect_stdout(sys.stderr):  # what a job prints must not mix with the results
            return {"run": _run, "merge": _merge, "examples": _examples}[args.command](args, stdout)
    except KeyboardInterrupt:
        saved = getattr(args, "checkpoint", None)
        _say(
            "Interrupted. "
            + ("Run the same command again to resume." if saved else "--checkpoint DIR lets a run resume.")
        )
        return _INTERRUPTED
    except LostContact as error:
        _say(error)
        os._exit(_FAILED)  # JAX's own shutdown would wait for the dead process
    except JaxisError as error:
        _say(error)
        return _REFUSED
