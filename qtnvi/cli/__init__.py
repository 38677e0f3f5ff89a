"""The command line: a thin layer over the library. Nothing heavy is imported until a command runs."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from qtnvi import __version__
from qtnvi.display import printable
from qtnvi.errors import QtnviError
from qtnvi.imports import import_quickly

BENCHMARKS = (
    "panel",
    "synthetic",
    "posteriors",
    "nutpie",
    "scores",
    "hierarchical",
    "awkward",
    "general",
    "queries",
    "networks",
    "kinds",
    "parts",
    "ablations",
    "speed",
    "reliability",
    "corrected",
    "scaling",
    "evidence",
    "limits",
    "kills",
    "chains",
    "dense",
    "graphs",
    "workers",
    "startup",
    "explorer",
)
ANSATZ_FLAGS = {
    "bond": "the largest bond of a chain, a tree or a MERA",
    "window": "the lines under each gate of a staircase",
    "ancillas": "the traced lines of a staircase",
    "depth": "the layers of a brick wall",
    "rank": "of a maximally mixed state, on any ansatz",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status. A failure is one line on stderr."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal's encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _command(arguments.command, owns_process=argv is None)(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except Exception as error:
        _say("error", error if isinstance(error, QtnviError) else f"{type(error).__name__}: {error}")
        return 1
    return 0


def _command(name: str, owns_process: bool) -> Callable[[argparse.Namespace], None]:
    """Import a command, and first the part of the library that it is sure to use."""
    import_quickly("qtnvi.facade.fit" if name == "fit" else "qtnvi.facade.density", forever=owns_process)
    return getattr(import_quickly("qtnvi.cli.commands", forever=owns_process), name)


def _say(kind: str, message: object) -> None:
    print(f"qtnvi: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="qtnvi", description="Variational inference with tensor networks.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"qtnvi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fit = command("fit", "fit a target, and print the result")
    fit.add_argument("target", help="gaussian, xshape, gmm3, funnel or ring; FILE.py:NAME; FILE.stan; posteriordb:NAME")
    fit.add_argument("--data", metavar="FILE", help="the data of a Stan program, as JSON")
    fit.add_argument("--dim", type=int, help="the number of variables of a synthetic target (default 5)")
    fit.add_argument("-o", "--output", metavar="FILE", help="save the fit here")
    fit.add_argument("--checkpoint", metavar="FILE", help="keep the fit so far here, and resume from it")
    fit.add_argument("--seed", type=int, default=0, help="default 0")
    fit.add_argument("--tolerance", type=float, help="the KL to aim for, in nats (default 0.01)")
    fit.add_argument("--search", choices=["wide"], help="spend far more on looking for other modes")
    fit.add_argument("--max-evaluations", type=int, metavar="N", help="of the target; then give the best fit so far")
    fit.add_argument("--max-seconds", type=float, metavar="S", help="the same for the time that the fit takes")
    fit.add_argument("--preset", choices=["paper"], help="QuanVI as published")
    fit.add_argument(
        "--ansatz", choices=["chain", "tree", "staircase", "brickwall", "mera"], help="default: from the graph"
    )
    for name, meaning in ANSATZ_FLAGS.items():
        fit.add_argument(f"--{name}", type=int, metavar="N", help=meaning)
    fit.add_argument("--basis-size", type=int, metavar="K", help="Hermite functions on every wire")
    fit.add_argument("--start", metavar="FROM", help="projection, random, or the file of a saved fit to go on from")
    fit.add_argument("--standardize", choices=["none", "diagonal", "full"], help="full whitens; default: by the fit")
    fit.add_argument(
        "--estimator", choices=["quadrature", "uniform", "whole"], help="of the loss; default: by the graph"
    )
    fit.add_argument("--dtype", choices=["real", "complex"], help="of the gates; default: real")
    fit.add_argument("--steps", type=int, help="the most steps of training")
    fit.add_argument("--posteriordb", metavar="DIR", help="a clone of posteriordb (default: $POSTERIORDB)")

    summary = command("summary", "print a saved fit's report and marginals, or a Stan program's parameters")
    summary.add_argument("file")
    summary.add_argument("--unconstrained", action="store_true", help="of a Stan fit: its own variables, without Stan")

    sample = command("sample", "write draws from a saved fit as CSV")
    sample.add_argument("file")
    sample.add_argument("-n", "--draws", type=int, help="default 1000, or four times --ess")
    sample.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    sample.add_argument("--seed", type=int)
    sample.add_argument("--unconstrained", action="store_true", help="of a Stan fit: its own variables, without Stan")
    sample.add_argument(
        "--ess", type=int, metavar="N", help="correct the draws towards the target, to this effective size"
    )
    sample.add_argument("--target", help="for --ess, as for qtnvi fit; a Stan fit holds its own")
    sample.add_argument("--data", metavar="FILE", help="the data of a Stan program given by --target")
    sample.add_argument("--posteriordb", metavar="DIR", help="a clone of posteriordb (default: $POSTERIORDB)")
    sample.add_argument("--max-evaluations", type=int, metavar="N", help="for --ess; default 2000 an effective draw")
    sample.add_argument("--max-seconds", type=float, metavar="S", help="the same for its time; default: no limit")

    draw = command("draw", "draw a saved fit's network")
    draw.add_argument("file")
    draw.add_argument("-o", "--output", metavar="FILE", required=True, help=".html (interactive), .png, .svg or .pdf")

    explore = command("explore", "write a saved fit as an interactive page, which works offline")
    explore.add_argument("file")
    explore.add_argument("-o", "--output", metavar="FILE", required=True, help="the page, whose name ends in .html")

    bench = command("bench", "measure accuracy and speed")
    bench.add_argument("name", choices=BENCHMARKS)
    bench.add_argument("--out", metavar="DIR", help="keep results.csv, tables and plots here, and resume from it")
    bench.add_argument("--quick", action="store_true", help="a small version")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    bench.add_argument("--method", metavar="NAME", help="run only these methods", **several)
    bench.add_argument(
        "--target", metavar="NAME", help="only these targets; for posteriors and nutpie, any in the clone", **several
    )
    bench.add_argument("--dim", type=int, metavar="D", help="only these numbers of variables", **several)
    bench.add_argument("--seeds", type=int, metavar="N", help="only the first N seeds; without it nutpie runs one")
    bench.add_argument("--series", type=int, metavar="N", help="for reliability, another series of random targets")
    bench.add_argument("--workers", type=int, metavar="N", help="run the cases on N local Dask workers")
    bench.add_argument("--posteriordb", metavar="DIR", help="a clone of posteriordb (default: $POSTERIORDB)")
    bench.add_argument("--report", action="store_true", help="run nothing, and make the tables and plots from --out")
    bench.add_argument("--against", metavar="DIR", help="for the panel and its suites, compare with the run kept here")
    bench.add_argument("--only", metavar="TEXT", help="run the cases whose name holds this")
    return parser
