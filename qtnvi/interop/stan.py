"""Stan programs as targets."""

import os
from pathlib import Path

from qtnvi.errors import InputError
from qtnvi.interop.model import ModelTarget
from qtnvi.interop.stan_build import declared_data
from qtnvi.interop.stan_data import Data, clean_json, read_data
from qtnvi.interop.stan_includes import with_includes
from qtnvi.interop.stan_program import Program
from qtnvi.interop.stan_target import StanTarget
from qtnvi.reading import read_text
from qtnvi.targets.database import Database, Where


def from_stan(code: str | os.PathLike[str], data: Data = None) -> ModelTarget:
    """Return the posterior of a Stan program, in Stan's unconstrained coordinates.

    The first use of a program compiles it, into a cache. A point that Stan rejects has zero density, and the
    constants of `~` statements are dropped, as they are in Stan. A printed report has the evidence with them too.

    Args:
        code: The program's text, or the path of its .stan file.
        data: A dict of numbers and arrays, or Stan's JSON as text or a path. Unused keys are allowed.
    """
    if not isinstance(code, str | os.PathLike):
        raise InputError(f"from_stan takes a program's text or its path, not {type(code).__name__}")
    if isinstance(code, str) and ("{" in code or not code.lower().endswith(".stan")):
        text = with_includes(code.lstrip("\ufeff"), Path.cwd())
    else:
        text = with_includes(read_text(code), Path(code).expanduser().parent)
    return StanTarget(Program(text, clean_json(read_data(data), declared_data(text))))


def from_posteriordb(name: str, path: Where = None) -> ModelTarget:
    """Return any posterior of posteriordb, from its Stan program.

    Args:
        name: Its full name or its model's, such as "gp_regr".
        path: A clone of posteriordb. The default is the environment variable POSTERIORDB.
    """
    database = Database.at(path)
    entry = database.entry(database.full_name(name))
    program = database.root / "models" / "stan" / f"{entry['model_name']}.stan"
    return from_stan(program, database.read("data/data", entry["data_name"]))
