"""The base of the plain, immutable values that a fit passes around."""

from dataclasses import dataclass
from typing import ClassVar, dataclass_transform


@dataclass_transform(frozen_default=True)
class Record:
    """A subclass is a frozen dataclass, and a checkpoint may hold it. Loading builds no class that is not listed."""

    kinds: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls) -> None:
        Record.kinds[f"{cls.__module__}.{cls.__qualname__}"] = dataclass(frozen=True)(cls)
