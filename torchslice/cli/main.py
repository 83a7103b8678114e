"""Reading the command line and reporting mistakes. torch is loaded only after the flags have been read."""

import argparse
import contextlib
import functools
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from torchslice import __version__
from torchslice.cli.process import own_process
from torchslice.errors import FallbackWarning, InputError, suggest
from torchslice.options import BACKENDS
from torchslice.report.text import printable
from torchslice.run.settings import GROUPS, SETTINGS

_FLAGS = {"--" + name.replace("_", "-"): name for name in SETTINGS}
_LISTS = ("texts", "wholes", "columns", "column_sets")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _add(group: Any, name: str, text: str | None = None) -> None:
    setting, flag = SETTINGS[name], "--" + name.replace("_", "-")
    text = (text or setting.help).replace("%", "%%")
    if setting.kind == "switch":
        group.add_argument(
            flag, nargs="?", const=True, metavar="true|false", help=text + " (default: true)" * bool(setting.default)
        )
        group.add_argument(f"--no-{flag[2:]}", dest=name, action="store_false", help=argparse.SUPPRESS)
        return
    if setting.default is not None and "default" not in text:
        text += f" (default: {' '.join(map(str, setting.default)) if setting.kind == 'wholes' else setting.default})"
    many: dict[str, Any] = {"nargs": "*", "action": "extend"} if setting.kind in _LISTS else {}
    group.add_argument(flag, metavar="N" if setting.kind.startswith("whole") else "X", help=text, **many)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchslice", description="Exact Bayesian nonparametric clustering and profile regression.")
    parser.add_argument("--version", action="version", version=f"torchslice {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    fit = commands.add_parser(
        "fit",
        help="fit a model to a table",
        usage="torchslice fit [CONFIG.yaml] --data FILE [--outcome COLUMN] [--until-settled] [options]",
        description="Every flag is also a key of the YAML file, and overrides it. Switches have a --no- form.",
    )
    fit.add_argument("config", nargs="?", metavar="CONFIG.yaml", default=None)
    for title, settings in GROUPS.items():
        group = fit.add_argument_group(title)
        for name in settings:
            _add(group, name)

    resume = commands.add_parser("resume", help="finish a stopped run, or lengthen a finished one")
    report = commands.add_parser("report", help="write a run's report and tables again, and print its summary")
    predict = commands.add_parser("predict", help="place new rows in the run's clusters, and predict their outcome")
    for command in (resume, report, predict):
        command.add_argument("run", metavar="RUN", help="the run folder")
    _add(resume, "draws", "the total number of draws to reach in each chain (default: the run's own)")
    for rule, goal in (("settled", "the leading answers are settled"), ("converged", "the checks of convergence pass")):
        text = f"whether to go on until {goal} (default: the run's own, and false with --draws alone)"
        _add(resume, f"until_{rule}", text)
    _add(resume, "max_minutes", "the minutes from now after which those two give up (default: the run's own)")
    _add(resume, "data", "the table, if it has moved")
    _add(resume, "device", "where to compute: cpu, cuda or cuda:N (default: the run's own)")
    _add(resume, "backend", f"which form of the kernels runs: auto, {' or '.join(BACKENDS)} (default: the run's own)")
    _add(resume, "progress")
    for command in (resume, report):
        _add(command, "groups", "the number of groups to lead with from now on, or auto (default: the run's own)")
    predict.add_argument("new", metavar="NEW.csv", help="the new rows")
    predict.add_argument("--out", metavar="FILE.csv", help="the file to write (default: standard output)")
    predict.add_argument("--level", type=float, help="the probability that each interval holds (default: 0.95)")
    _add(predict, "device", "where to compute: cpu, cuda or cuda:N (default: the run's own, if this machine has it)")

    simulate = commands.add_parser("simulate", help="write one of the benchmark tables")
    simulate.add_argument("name", metavar="NAME", help="categorical, gaussian, mixed, wide or cohort")
    simulate.add_argument("--out", metavar="FILE.csv", required=True, help="the file to write")
    simulate.add_argument("--rows", type=int, metavar="N", help="the number of rows (default: the benchmark's own)")
    simulate.add_argument("--seed", type=int, metavar="N", help="the seed of the random numbers (default: 0)")

    check = commands.add_parser("check", help="test this installation against exact answers, and print its speed")
    _add(check, "device")
    return parser


def _parse(words: Sequence[str]) -> dict[str, Any]:
    # --fixed_effects is taken for --fixed-effects, as the config's keys are spelt that way.
    words = [
        "=".join([word.split("=")[0].replace("_", "-"), *word.split("=")[1:]]) if word.startswith("--") else word
        for word in words
    ]
    given, unknown = build_parser().parse_known_args(words)
    if unknown:
        flag = unknown[0].split("=")[0]
        hint = (
            suggest(flag, _FLAGS)
            if flag.startswith("--") and given.command == "fit"
            else f"See `torchslice {given.command} --help`."
        )
        raise InputError(f"torchslice {given.command} takes no {flag!r}. {hint}")
    return vars(given)


def _print_aside(text: str) -> None:
    """Print to standard error. A control character in a name must not drive the terminal."""
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def main(words: Sequence[str] | None = None) -> int:
    """Results go to standard output, and all else to standard error. A user's mistake gives status 2."""
    rank = os.environ.get("RANK", "0")

    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not lose the results
        sys.stdout.reconfigure(errors="backslashreplace")

    @functools.cache
    def say(text: str) -> None:
        """Print a warning or a stop once, though each pass over a table and each rank of torchrun may give it."""
        if rank == "0":
            _print_aside(text)

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if rank != "0" and isinstance(message, FallbackWarning):  # it may be of this rank's machine alone
            _print_aside(f"warning: Rank {rank}: {message}")
        say(f"warning: {message}")

    def fail(error: Exception, status: int) -> int:
        _print_aside(f"error: {error}" if rank == "0" else f"error: Rank {rank}: {error}")
        return status

    try:
        given = _parse(sys.argv[1:] if words is None else words)
        with own_process() if words is None else contextlib.nullcontext():
            from torchslice.cli import commands
            from torchslice.run.ranks import RankLostError, ReportedByLeaderError

            with warnings.catch_warnings():
                warnings.showwarning = show_warning
                try:
                    return getattr(commands, given.pop("command"))(**given) or 0
                except RankLostError as error:
                    return fail(error, 1)
                except ReportedByLeaderError:
                    return 2
    except InputError as error:
        return fail(error, 2)
    except KeyboardInterrupt as stop:
        say(str(stop) or "Stopped.")
        return getattr(stop, "status", 130)
    except BrokenPipeError:  # the program that reads the output, such as `head`, has closed it
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
