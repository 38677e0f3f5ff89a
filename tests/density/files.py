"""Taking a saved fit apart, and putting it together again."""

import json
from pathlib import Path

import numpy as np

VERSION_1 = Path(__file__).parent / "v1"
VERSION_2 = Path(__file__).parent / "v2"


def unpacked(path):
    with np.load(path, allow_pickle=False) as archive:
        return json.loads(archive["header"].tobytes()), archive["numbers"].copy()


def pack(path, header, numbers):
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), numbers=numbers)
