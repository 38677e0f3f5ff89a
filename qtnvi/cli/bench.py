"""The command `qtnvi bench`."""

import contextlib
import importlib
import os
import tempfile
from argparse import Namespace

from qtnvi.bench.publish import publish
from qtnvi.bench.results import Results
from qtnvi.bench.runner import run_cases, select
from qtnvi.errors import check_integer


def run_benchmark(arguments: Namespace) -> None:
    """Run the chosen cases, and make the tables and plots from all that the folder holds."""
    if arguments.posteriordb:
        os.environ["POSTERIORDB"] = arguments.posteriordb  # workers inherit it
    workers = None if arguments.workers is None else check_integer("--workers", arguments.workers, 1)
    module = importlib.import_module(f"qtnvi.bench.{arguments.name}")
    named = (arguments.target or (),) if arguments.name == "posteriors" else ()
    cases = module.cases(arguments.quick, *named)
    cases = select(cases, arguments.only, method=arguments.method, target=arguments.target, dim=arguments.dim)
    if arguments.seeds is not None:
        seeds = check_integer("--seeds", arguments.seeds, 1)
        cases = {case: job for case, job in cases.items() if getattr(case, "seed", 0) < seeds}
    with contextlib.nullcontext(arguments.out) if arguments.out else tempfile.TemporaryDirectory() as folder:
        results = Results(folder)
        run_cases(arguments.name, cases, results, workers)
        print(publish(arguments.name, results, plots=bool(arguments.out)), end="")
