"""A reader for a clone of stan-dev/posteriordb."""

from __future__ import annotations

import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qtnvi.errors import FormatError, InputError, PathError, check_choice
from qtnvi.imports import torch
from qtnvi.reading import load_json
from qtnvi.targets.posteriors import MODELS
from qtnvi.targets.target import Target

Where = str | os.PathLike[str] | None


class Posterior(Target):
    """One of posteriordb's posteriors, in Stan 2.35's unconstrained coordinates."""

    def __init__(self, database: Database, name: str) -> None:
        entry = database.entry(name)
        if entry["model_name"] not in MODELS:
            raise InputError(
                f"{name} is not among the models that qtnvi has in torch: {', '.join(MODELS)}; "
                "qtnvi.interop.from_posteriordb loads any other through Stan"
            )
        data = database.read("data/data", entry["data_name"])
        try:
            self._model = MODELS[entry["model_name"]](data)
        except (LookupError, TypeError, ValueError) as error:
            raise FormatError(f"the data {entry['data_name']} do not suit {entry['model_name']}: {error!r}") from error
        self._database, self._name = database, name
        super().__init__(self._in_pieces, len(self._model.names), names=self._model.names)

    def reference_draws(self) -> np.ndarray:
        """Return the database's draws, in this target's coordinates. They are for scoring a fit: (n, dim)."""
        draws = self._database.draws(self._name)
        try:
            return self._model.unconstrain(draws)
        except (LookupError, TypeError, ValueError) as error:
            raise FormatError(f"the reference draws of {self._name} are not as expected: {error!r}") from error

    def _in_pieces(self, z: torch.Tensor) -> torch.Tensor:
        """The models build arrays of points by data, which are several times faster if they stay in cache."""
        return torch.cat([self._model.log_prob(piece) for piece in z.split(256)])


def posteriordb(name: str, path: Where = None) -> Posterior:
    """Return one of the posteriors of posteriordb that are written here in torch.

    Args:
        name: Its full name or its model's, such as "gp_regr".
        path: A clone of posteriordb. The default is the environment variable POSTERIORDB.
    """
    database = Database.at(path)
    return Posterior(database, database.full_name(name))


@dataclass(frozen=True)
class Database:
    """The folder `posterior_database` of a clone."""

    root: Path

    @classmethod
    def at(cls, path: Where) -> Database:
        """Open the clone, or that folder itself."""
        path = path or os.environ.get("POSTERIORDB")
        if not path:
            raise PathError("no posteriordb clone is named; pass its path, or set the variable POSTERIORDB")
        for root in (Path(path).expanduser() / "posterior_database", Path(path).expanduser()):
            if (root / "posteriors").is_dir():
                return cls(root)
        raise PathError(f"{path} is not a posteriordb clone: it has no posterior_database/posteriors")

    def full_name(self, name: str) -> str:
        """Return the name DATA-MODEL of a posterior, given that or its model's."""
        names = sorted(file.stem for file in (self.root / "posteriors").glob("*.json"))
        matches = [full for full in names if name in (full, full.partition("-")[2])]
        if len(matches) > 1:
            raise InputError(f"{name!r} is the model of several posteriors; choose from {', '.join(matches)}")
        return matches[0] if matches else check_choice("posterior", name, names)

    def entry(self, name: str) -> dict[str, Any]:
        """Return the description of a posterior, by its full name."""
        entry = self.read("posteriors", name)
        if not isinstance(entry, dict) or not {"model_name", "data_name"} <= entry.keys():
            raise FormatError(f"the entry for {name} in {self.root} does not name its model and data")
        return entry

    def is_built_in(self, name: str) -> bool:
        """Whether qtnvi has this posterior's model in torch."""
        return self.entry(self.full_name(name))["model_name"] in MODELS

    def draws(self, name: str) -> dict[str, np.ndarray]:
        """Return a posterior's constrained reference draws, by names such as "theta[1]", with the chains joined."""
        reference = self.entry(name).get("reference_posterior_name")
        if reference is None:
            raise InputError(f"the database has no reference draws for {name}")
        chains = self.read("reference_posteriors/draws/draws", reference)
        try:
            return {key: np.concatenate([chain[key] for chain in chains]) for key in chains[0]}
        except (LookupError, TypeError, ValueError) as error:
            raise FormatError(f"the reference draws {reference} are not as expected: {error!r}") from error

    def read(self, folder: str, name: str) -> Any:
        """Return a JSON file, zipped or not."""
        file = self.root / folder / f"{name}.json"
        try:
            if file.exists():
                return load_json(file.read_bytes())
            with zipfile.ZipFile(file.with_name(f"{file.name}.zip")) as archive:
                return load_json(archive.read(file.name))
        except OSError as error:
            raise PathError(f"cannot read {file} or its zip: {error.strerror or error}") from error
        except (KeyError, ValueError, zipfile.BadZipFile) as error:
            raise FormatError(f"{file} is not valid JSON, or its zip is damaged: {error}") from error
