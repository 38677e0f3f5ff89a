"""Every public callable says what each of its arguments is."""

import inspect
import re

import qtnvi
from qtnvi.facade.importance import WeightedDraws
from qtnvi.interop.model import ModelTarget
from qtnvi.targets.database import Posterior
from qtnvi.targets.toys import Synthetic

RETURNED = qtnvi.Density, WeightedDraws, ModelTarget, Posterior, Synthetic
"""Their methods are public, and their constructors are not."""


def public_callables():
    exported = [getattr(module, name) for module in (qtnvi, qtnvi.targets, qtnvi.interop) for name in module.__all__]
    for value in {*exported, *RETURNED} - {qtnvi.QtnviError, qtnvi.FitWarning}:
        if callable(value) and value not in RETURNED:
            yield value
        if inspect.isclass(value):
            for name, method in inspect.getmembers(value, inspect.isroutine):
                public = name == "values" if issubclass(value, qtnvi.Basis) else not name.startswith("_")
                if public:
                    yield method


def undocumented(function):
    """A `**` parameter is left out, since it mostly serves to refuse unknown options."""
    section = (inspect.getdoc(function) or "").partition("\nArgs:\n")[2].partition("\n\n")[0]
    described = re.findall(r"^    \**(\w+): \S", section, flags=re.MULTILINE)
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is not p.VAR_KEYWORD and p.name not in ("self", *described)]


def test_every_public_callable_documents_its_arguments():
    missing = {function.__qualname__: undocumented(function) for function in public_callables()}
    assert {"fit", "Target", "Density.sample", "Inspectable.plot", "from_stan", "Basis.values"} <= missing.keys()
    assert {name: arguments for name, arguments in missing.items() if arguments} == {}


def test_an_argument_that_is_only_mentioned_does_not_count():
    def function(x, seed):
        """Uses `seed`.

        Args:
            x: Points.
        """

    assert undocumented(function) == ["seed"]
