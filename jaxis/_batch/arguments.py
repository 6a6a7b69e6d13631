"""The grammar of the command line."""

import argparse
from typing import NoReturn

from jaxis._errors import JaxisError
from jaxis._sampling.choice import METHODS
from jaxis._version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise JaxisError(f"{message}; see `{self.prog} --help`.")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="jaxis", description="Tiny probabilities of random walks and Markov processes.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"jaxis {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="estimate the probability of a job's event", allow_abbrev=False)
    merge = commands.add_parser("merge", help="join the checkpoints of shards", allow_abbrev=False)
    commands.add_parser("examples", help="list the bundled jobs")

    run.add_argument(
        "job", metavar="JOB", help="a bundled example, or a Python file that defines problem(**parameters)"
    )
    run.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter of the job")
    run.add_argument("--sweep", action="append", default=[], metavar="NAME=A,B", help="several make a product")
    run.add_argument("--key", default="0", metavar="K", help="the seed; 0 by default")

    group = run.add_argument_group("limits", "A run stops at the first that is met; with none given, at 1%.")
    group.add_argument("--paths", metavar="M", help="of the whole job, over all shards")
    group.add_argument("--rel-error", metavar="E", help="such as 0.001 or 0.1%%; of the merged result")
    group.add_argument("--max-seconds", metavar="S", help="for each point, each time that the command is run")
    group.add_argument("--max-calls", metavar="N", help="of an external function: for each point, over all shards")

    group = run.add_argument_group("method")
    group.add_argument("--method", choices=METHODS, default="auto", help="by default the sooner of those that pass")
    group.add_argument("--proposal", metavar="FILE", help="saved by jaxis.proposals.save; by default one is designed")
    group.add_argument(
        "--dtype", choices=["float32", "float64"], help="by default float32 only if a trial shows it safe"
    )
    group.add_argument("--max-steps", metavar="N", help="where to stop paths that are still undecided")

    group = run.add_argument_group("long jobs")
    group.add_argument("--checkpoint", metavar="DIR", help="save there; the same command resumes")
    group.add_argument("--shard", metavar="I/N", help="run part I, from 0, of N; needs --checkpoint")
    group.add_argument("--distributed", action="store_true", help="share the run among processes; detects Slurm")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0, outside Slurm")
    group.add_argument("--processes", metavar="N", help="how many there are, outside Slurm")
    group.add_argument("--process-id", metavar="I", help="this one's number from 0, outside Slurm")

    merge.add_argument("directories", nargs="+", metavar="DIR", help="each shard's checkpoint, or their parent")
    for command in (run, merge):
        command.add_argument("--json", action="store_true", help="print one JSON object a line")
        command.add_argument("--out", metavar="FILE", help="also write .csv, .json or .jsonl, or else a table")
    run.add_argument("--plot", metavar="FILE", help="save a one-page report, such as report.png; needs matplotlib")
    return top
