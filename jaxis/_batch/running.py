"""`run`: `estimate` with a checkpoint, as one shard of a job, or shared among processes."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxis._batch.calls import Journal
from jaxis._batch.checkpoint import State, read_directory, read_state, write_state
from jaxis._batch.fingerprint import fingerprint, same_problem
from jaxis._batch.locking import locked
from jaxis._batch.team import Team
from jaxis._checks.neighbours import Neighbour
from jaxis._checks.witnesses import Witnesses
from jaxis._errors import JaxisError
from jaxis._events import Passage
from jaxis._io.progress import read_progress
from jaxis._laws.base import Model
from jaxis._numerics.arguments import whole
from jaxis._numerics.precision import read_dtype
from jaxis._numerics.stream import derive, key_words
from jaxis._proposals.base import Proposal
from jaxis._proposals.interface import method_of
from jaxis._proposals.storage import encode
from jaxis._sampling.choice import read_method
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally
from jaxis._sampling.result import Estimate, evidence_of
from jaxis._simulation.clock import Clock, Overdue
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.running import Runner
from jaxis._simulation.summary import Summary
from jaxis._tasks.estimate import complete, make_plan, read_ledger
from jaxis._tracing.external import Ledger


class Options(NamedTuple):
    """The arguments of a run that do not depend on its problem, checked."""

    key: int
    limits: Limits
    proposal: Proposal | None
    checkpoint: Path | None
    shard: tuple[int, int]
    team: Team
    progress: bool | None
    dtype: Any
    max_steps: int | None
    method: str
    max_calls: int | None  # of this shard

    @classmethod
    def read(
        cls, key: Any, *, proposal: Any = None, paths: Any = None, rel_error: Any = None, max_seconds: Any = None,
        checkpoint: Any = None, shard: Any = None, distributed: bool = False, progress: Any = None,
        dtype: Any = None, max_steps: Any = None, method: Any = "auto", max_calls: Any = None,
    ) -> "Options":  # fmt: skip
        limits, (high, low) = Limits.read(paths, rel_error, max_seconds), key_words(key).tolist()
        if shard is not None:
            if not isinstance(shard, tuple | list) or len(shard) != 2:
                raise JaxisError(f"shard must be a pair (I, N), with I from 0 to N - 1; got {shard!r:.80}.")
            count = whole("the count of shards", shard[1], 1, 2**20)
            shard = whole("the shard's number", shard[0], 0, count - 1), count
            if checkpoint is None:
                raise JaxisError("A shard is merged from its checkpoint; give each shard a checkpoint directory.")
            if limits.paths is not None and limits.paths < 2 * count:
                raise JaxisError(f"{limits.paths} paths are too few for {count} shards; paths counts the whole job.")
        if (calls := read_ledger(max_calls).most) is not None:
            calls = read_ledger(calls // (shard or (0, 1))[1]).most
        directory = None if checkpoint is None else read_directory("checkpoint", checkpoint)
        return cls(
            high << 32 | low, limits, proposal, directory,
            shard or (0, 1), Team(distributed), read_progress(progress), None if dtype is None else read_dtype(dtype),
            None if max_steps is None else whole("max_steps", max_steps), read_method(method, proposal), calls,
        )  # fmt: skip

    @property
    def own_limits(self) -> Limits:
        """This shard's part: every Nth path, or the precision that merging N shards turns into the one wanted."""
        (index, count), (paths, rel_error, seconds) = self.shard, self.limits
        return Limits(paths and -((index - paths) // count), rel_error and rel_error * math.sqrt(count), seconds)

    @contextlib.contextmanager
    def holding_checkpoint(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if (directory := self.checkpoint) is not None:
                self.team.lead(lambda: stack.enter_context(locked(directory)))
            yield


def device_name(team: Team) -> str:
    devices = jax.devices() if team.size > 1 else jax.local_devices()
    return f"{devices[0].device_kind} x {len(devices)}" if len(devices) > 1 else devices[0].device_kind


class _Worker(Sampler):
    """Shares each slice of paths among the team, and saves the tally as it grows."""

    def __init__(self, runner: Runner, options: Options, state: State, ledger: Ledger, began: float) -> None:
        super().__init__(runner, derive(key_words(options.key), "paths"))
        runner.shard, self.grain = options.shard, self.grain * options.team.size
        self.options, self.state, self.signalled = options, state, False
        self._began, self._earlier, self._due = began, state.seconds, 0.0
        self._ledger, self._paid = ledger, state.tally.summary.paths + ledger.prepaid

    def draw(self, first: int, count: int) -> list[Summary]:
        team = self.options.team
        if team.size == 1:
            return super().draw(first, count)
        start, end = (first + count * rank // team.size for rank in (team.rank, team.rank + 1))

        def mine() -> Summary | str:
            try:
                return Tally().add(self.runner.summaries(self.key, start, end - start) if end > start else []).summary
            except Overdue as error:
                return str(error)

        parts = team.each(mine)
        for message in (part for part in parts if isinstance(part, str)):
            raise Overdue(message)
        return [Summary(*part) for part in parts]

    def share(self, task: Callable[[], float]) -> float:
        return self.options.team.lead(task)

    def agree(self, count: int, stop: str | None) -> tuple[int, str | None]:
        signalled = self.signalled and self.state.tally.summary.paths > 0
        counts, stops = zip(*self.options.team.gather([count, "interrupted" if signalled else stop]), strict=True)
        return min(counts), next(filter(None, stops), None)

    def record(self, tally: Tally) -> None:
        calls = self._ledger.count - max(self._paid - tally.summary.paths, 0)
        seconds = self._earlier + time.monotonic() - self._began
        self.state = self.state._replace(tally=tally, seconds=seconds, calls=calls)
        self.options.team.lead(lambda: self.save() if time.monotonic() >= self._due else None)

    def save(self) -> None:
        """A kill loses at most a twentieth of the run or 30 seconds, and saving takes at most a twentieth."""
        if self.options.checkpoint is not None:
            before = time.monotonic()
            write_state(self.options.checkpoint, self.state)
            self._due = before + max(20 * (time.monotonic() - before), min((before - self._began) / 20, 30))


@contextlib.contextmanager
def _deferring_signals(worker: _Worker) -> Iterator[None]:
    """SIGTERM and SIGINT end the run after the current slice. A second one has its usual effect."""
    numbers = [signal.SIGINT, signal.SIGTERM] if threading.current_thread() is threading.main_thread() else []
    before = {number: signal.getsignal(number) or signal.SIG_DFL for number in numbers}

    def note(number: Any, _frame: Any) -> None:
        worker.signalled = True
        worker.runner.clock.run_out()  # so that a slice of very long paths is given up
        signal.signal(number, before[number])

    try:
        for number in numbers:
            signal.signal(number, note)
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _resumed(state: State, witnesses: Witnesses, options: Options) -> State:
    method = method_of(state.proposal)
    differences = {
        "another problem, or one that has since been edited": not same_problem(
            state.problem, fingerprint(witnesses, state.problem["probes"])
        ),
        f"the key {state.key}": state.key != options.key,
        "shard {}/{}".format(*state.shard): state.shard != options.shard,
        "another proposal": options.proposal is not None and encode(options.proposal) != encode(state.proposal),
        f"{method}, not method={options.method!r}": options.method != "auto" and not method.endswith(options.method),
        "splitting, which cannot keep to max_calls": method == "splitting" and options.max_calls is not None,
        f"dtype={state.dtype}": options.dtype is not None and options.dtype.name != state.dtype,
        f"max_steps={state.max_steps}": state.max_steps != options.max_steps,
    }
    for name in filter(differences.get, differences):
        raise JaxisError(f"The checkpoint in {options.checkpoint} is for {name}; use a new directory for this run.")
    target = state.tally.target if state.limits[:2] == options.limits[:2] else 0
    return state._replace(limits=options.limits, tally=state.tally._replace(target=target), stop_reason=None)


def _restore_calls(ledger: Ledger, directory: Path, state: State | None, labels: dict[str, Any]) -> State | None:
    """The state, with any calls that it took to check the function."""
    journal = Journal(directory, ledger, labels.get("parameters"))
    if ledger.left < 0:
        raise JaxisError(f"The run in {directory} has made {ledger.count:,} calls already; raise max_calls.")
    if state is not None:
        ledger.planned, ledger.prepaid = state.planned_calls, max(ledger.count - state.calls, 0)
    journal.open()
    return state and state._replace(calls=ledger.count - ledger.prepaid)


def _open(witnesses: Witnesses, options: Options, labels: dict[str, Any]) -> State:
    problem, state = witnesses.problem, None
    if options.checkpoint is not None:
        state = (stored := read_state(options.checkpoint)) and _resumed(stored, witnesses, options)
        state = _restore_calls(problem.ledger, options.checkpoint, state, labels) if problem.is_external else state
    if state is not None:
        return state
    plan = make_plan(witnesses, options.proposal, options.limits, options.progress, options.method)
    if problem.is_external:  # so that every later call is a path
        witnesses.noise(plan.last).sources()
    identity = fingerprint(witnesses) if options.checkpoint is not None or options.team.size > 1 else {}
    settings = options.key, options.shard, plan.dtype.name, options.max_steps
    state = State(identity, *settings, labels | {"device": device_name(options.team)}, options.limits, plan.proposal)
    return state._replace(calls=problem.ledger.count, planned_calls=options.max_calls)


def _check_agreement(state: State, witnesses: Witnesses, options: Options) -> None:
    same = (state.key, state.shard, state.limits, state.max_steps) == (
        options.key,
        options.shard,
        options.limits,
        options.max_steps,
    )
    if not (same and same_problem(state.problem, fingerprint(witnesses, state.problem["probes"]))):
        raise JaxisError(f"Process {options.team.rank} has another problem or other options; run one command in all.")


def run(
    model: Model, event: Passage, options: Options, labels: dict[str, Any], neighbour: Neighbour | None = None
) -> tuple[Estimate, Witnesses]:
    clock, team, ledger = Clock(options.limits.max_seconds), options.team, Ledger(options.max_calls)
    problem = Problem(model, event, dtype=options.dtype, max_steps=options.max_steps, clock=clock, ledger=ledger)
    if problem.is_external and team.size > 1:
        raise JaxisError("Processes cannot share the calls of an external function; use shards instead.")
    witnesses = Witnesses(problem, key_words(options.key), neighbour)
    with options.holding_checkpoint():
        state = State.of(team.lead(lambda: _open(witnesses, options, labels).plain()))
        if team.size > 1:
            team.each(lambda: _check_agreement(state, witnesses, options))
        plan = Plan(state.proposal, witnesses.last_for(state.proposal), read_dtype(state.dtype))
        worker = _Worker(problem.runner(plan), options, state, ledger, clock.began)
        with _deferring_signals(worker):
            team.lead(worker.save)
            progress = options.progress if team.rank == 0 else False
            result = complete(witnesses, plan, worker, options.own_limits, state.tally, progress)
            result.seconds += state.seconds
            tally, findings = evidence_of(result)
            worker.state = worker.state._replace(
                tally=tally, findings=findings, stop_reason=result.stop_reason, seconds=result.seconds
            )
            team.lead(worker.save)
    if any(team.gather(worker.signalled)) and result.stop_reason != "interrupted":
        raise KeyboardInterrupt  # it came too late to stop this run, but must still stop the program
    return result, witnesses
