"""What each command does."""

import csv
import dataclasses
import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import IO, Any

import numpy as np

import qtnvi
from qtnvi.cli import ANSATZ_FLAGS, stan
from qtnvi.cli.script import run_script
from qtnvi.cli.summary import print_marginals, print_parameters
from qtnvi.density.archive import replacing
from qtnvi.density.storage import load_stan, save_parts
from qtnvi.display import printable
from qtnvi.errors import InputError, MissingExtraError, PathError, check_integer
from qtnvi.facade.caveats import Caveat
from qtnvi.interop.stan import from_posteriordb, from_stan
from qtnvi.kinds import whole_columns
from qtnvi.resources import chunks
from qtnvi.targets.database import Database
from qtnvi.variables import generator

_ROWS_AFTER_A_FIT = 20
_ROWS_AN_EFFECTIVE_DRAW = 4
"""Choosing the rows of a corrected sample adds noise of its own, which is then small."""


def fit(arguments: Namespace) -> None:
    """Fit, save and summarise. An interrupted fit is saved too, and then ends the command as Ctrl-C does."""
    from qtnvi.fitting.reporting import Interrupted

    _require_folder(arguments.output)
    files = [Path(name).resolve() for name in (arguments.output, arguments.checkpoint) if name]
    if len(set(files)) < len(files):
        raise InputError("-o would replace the checkpoint with a fit that cannot be resumed; give two files")
    ansatz, start, target = _ansatz(arguments), _start(arguments.start), _target(arguments)
    passed = ["tolerance", "preset", "standardize", "estimator", "steps", "dtype", "seed", "checkpoint"]
    passed += ["search", "max_evaluations", "max_seconds"]
    basis = None if arguments.basis_size is None else qtnvi.Hermite(arguments.basis_size)
    q = qtnvi.fit(
        target, ansatz=ansatz, basis=basis, start=start, **{name: getattr(arguments, name) for name in passed}
    )
    source = stan.source_of(target)
    if arguments.output:
        save_parts(arguments.output, q._parts, q._ancestors, source, corrected=q._sample)
    print(q.report)
    if q.report.stop_reason == Interrupted.words:
        raise KeyboardInterrupt
    if isinstance(target, qtnvi.targets.toys.Synthetic):
        draws = target.sample(10_000, seed=0)
        gaps = target.log_prob(draws) - q.log_prob(draws)
        print(f"{'forward KL':<18} {gaps.mean():.4f} +- {gaps.std() / 100:.4f} on 10,000 exact draws")
    if source is None:
        print_marginals(q, _ROWS_AFTER_A_FIT)
    else:
        print_parameters(q, target, _ROWS_AFTER_A_FIT)


def summary(arguments: Namespace) -> None:
    """Print a saved fit. One from Stan shows the program's parameters, if the program can be run."""
    q = qtnvi.load(arguments.file)
    print(q.report)
    source = load_stan(arguments.file)
    if source is None:
        print_marginals(q)
    elif arguments.unconstrained:
        print_marginals(q)
        print("These are Stan's unconstrained coordinates.")
    else:
        try:
            print_parameters(q, stan.fitted_target(source, q.names))
        except MissingExtraError as error:
            print_marginals(q)
            print(f"These are Stan's unconstrained coordinates. For the parameters, {printable(str(error))}")


def sample(arguments: Namespace) -> None:
    """Write draws as CSV, a piece at a time."""
    q, rng = qtnvi.load(arguments.file), generator(arguments.seed)
    if arguments.output and Path(arguments.output).exists() and Path(arguments.output).samefile(arguments.file):
        raise InputError(f"-o would replace the fit {arguments.file} with its draws; give another name, ending in .csv")
    usual = 1000 if arguments.ess is None else _ROWS_AN_EFFECTIVE_DRAW * check_integer("--ess", arguments.ess, 1)
    count = check_integer("the number of draws", usual if arguments.draws is None else arguments.draws, 0)
    source = None if arguments.unconstrained else load_stan(arguments.file)
    names, convert = (q.names, np.asarray) if source is None else stan.constrained_columns(source, q.names)
    corrected = _corrected_draws(q, arguments, count, rng)

    def write(file: IO[str]) -> None:
        file.write(",".join(map(_csv_label, names)) + "\n")
        writer = csv.writer(file, lineterminator="\n")
        for rows in chunks(count, max(q.dim, len(names))):
            draws = q.sample(rows.stop - rows.start, rng) if corrected is None else corrected[rows]
            table, whole = convert(draws), whole_columns(q._variables.kinds)
            if whole:
                table = table.astype(object)
                table[:, whole] = draws[:, whole].astype(int)
            writer.writerows(table.tolist())

    if arguments.output is None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # the same bytes as in a file, whatever the locale
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        write(sys.stdout)
        return
    with replacing(arguments.output) as binary:
        text = io.TextIOWrapper(binary, encoding="utf-8", newline="")
        write(text)
        text.detach()


def draw(arguments: Namespace) -> None:
    """Draw a saved fit's network to a file."""
    from qtnvi.plotting.files import save_drawing

    save_drawing(qtnvi.load(arguments.file).draw, arguments.output)


def explore(arguments: Namespace) -> None:
    """Write a saved fit's interactive page."""
    if Path(arguments.output).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the page is HTML, so end the name {arguments.output} with .html; qtnvi draw makes pictures")
    qtnvi.load(arguments.file).explore().save(arguments.output)


def bench(arguments: Namespace) -> None:
    """Run a benchmark."""
    from qtnvi.cli.bench import run_benchmark

    run_benchmark(arguments)


def _corrected_draws(q: qtnvi.Density, arguments: Namespace, count: int, rng: np.random.Generator) -> np.ndarray | None:
    """Return those that --ess asks for, or an unreliable fit's own, and say on standard error what they are worth."""
    flags = "target", "data", "posteriordb", "max_evaluations", "max_seconds"
    given = [flag.replace("_", "-") for flag in flags if getattr(arguments, flag) is not None]
    if arguments.ess is None:
        if given:
            raise InputError(f"--{given[0]} goes with --ess, since plain draws need no target")
        caveat = Caveat.of(q.report, q._sample)
        if caveat.note:
            print(f"qtnvi: {caveat.note}", file=sys.stderr)
        return (
            None if caveat.draws is None or q.corrected is None or not count else q.corrected.resample(count, rng).draws
        )
    check_integer("the number of corrected draws", count, 1)
    _require_folder(arguments.output)
    source = load_stan(arguments.file)
    if arguments.target is not None:
        target = _target(Namespace(**vars(arguments), dim=None), q.dim)
    elif source is None or arguments.data is not None or arguments.posteriordb is not None:
        raise InputError("--ess needs the target, so name it as for qtnvi fit, such as --target model.py:target")
    else:
        target = stan.target_of(source)
    if target.names != q.names:
        raise InputError(f"the fit is on {q._variables} and the target on {target._variables}; name the one it fits")
    budget = {"max_evaluations": arguments.max_evaluations, "max_seconds": arguments.max_seconds}
    weighted = q.importance(target, seed=rng, ess=arguments.ess, **budget)
    chosen = weighted.resample(count, rng)
    worth = f"worth {chosen.ess:.0f} independent ones" if weighted._complete else "NOT to be trusted"
    print(
        f"qtnvi: {count} corrected draws, {worth}, from {weighted.evaluations:,} "
        f"evaluations; log evidence {weighted.log_evidence:.4f} +- {weighted.log_evidence_error:.2g}",
        file=sys.stderr,
    )
    return chosen.draws


def _require_folder(output: str | None) -> None:
    """Fail before the work, and not after it."""
    if output and not Path(output).resolve().parent.is_dir():
        raise PathError(f"cannot write {output}: its folder does not exist")


def _target(arguments: Namespace, usual_dim: int = 5) -> qtnvi.Target:
    source, colon, name = arguments.target.rpartition(":")
    if arguments.posteriordb and source != "posteriordb":
        raise InputError("--posteriordb goes with a target written as posteriordb:NAME")
    is_stan = arguments.target.lower().endswith(".stan")
    if arguments.data is not None and not is_stan:
        raise InputError("--data goes with a Stan program, FILE.stan")
    if not colon and not is_stan and not name.endswith(".py"):
        return qtnvi.targets.synthetic(name, usual_dim if arguments.dim is None else arguments.dim)
    if arguments.dim is not None:
        raise InputError("--dim is for the synthetic targets; any other has its own")
    if is_stan:
        return from_stan(Path(arguments.target), arguments.data)
    if source == "posteriordb":
        built_in = Database.at(arguments.posteriordb).is_built_in(name)
        return (qtnvi.targets.posteriordb if built_in else from_posteriordb)(name, arguments.posteriordb)
    source, name = (arguments.target, "target") if name.endswith(".py") else (source, name)
    if not Path(source).is_file():
        raise PathError(f"cannot read {source}: there is no such file")
    found = run_script(source).get(name)
    if not isinstance(found, qtnvi.Target):
        raise InputError(f"{source} must set {name!r} to a qtnvi.Target(log_prob, dim=...), found {found!r}")
    return found


def _start(name: str | None) -> str | qtnvi.Density | None:
    if name is None or name in ("projection", "random"):
        return name
    if not Path(name).exists():
        raise InputError(f"--start takes projection, random or a saved fit, and there is no file {name}")
    return qtnvi.load(name)


def _ansatz(arguments: Namespace) -> Any:
    given = {flag: getattr(arguments, flag) for flag in ANSATZ_FLAGS if getattr(arguments, flag) is not None}
    if arguments.ansatz is None and not given:
        return None
    implied = "staircase" if arguments.preset or given.keys() & {"window", "ancillas"} else "chain"
    name = arguments.ansatz or ("brickwall" if "depth" in given else implied)
    kind = qtnvi.MERA if name == "mera" else getattr(qtnvi, name.capitalize())
    foreign = given.keys() - {field.name for field in dataclasses.fields(kind)}
    if foreign:
        raise InputError(f"--{min(foreign)} does not apply to --ansatz {name}")
    if name == "mera" and "bond" not in given:
        raise InputError("--ansatz mera needs --bond")
    return kind(**given)


def _csv_label(name: str) -> str:
    """Return a name that no spreadsheet runs as a formula, or splits, whichever separator it expects."""
    if name.startswith(("\t", "\r")) or name.lstrip().startswith(("=", "+", "-", "@")):
        name = f"'{name}"
    plain = name and name.isprintable() and name == name.strip() and not set(name) & set(',;"')
    return name if plain else '"{}"'.format(name.replace('"', '""'))
