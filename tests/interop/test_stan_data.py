"""The reader of Stan's JSON, which needs no Stan."""

import json

import numpy as np
import pytest
import torch

from qtnvi import QtnviError
from qtnvi.interop.stan_data import clean_json, read_data


def declare(kind, dimensions=0):
    return {"type": kind, "dimensions": dimensions}


DECLARED = {"N": declare("int"), "y": declare("real", 1), "m": declare("real", 2)}
TEXT = '{\n"N": 1000,\n"y": [1.5, "NaN", "-Inf"],\n"m": []\n}\n'
CLEAN = '{"N":1000,"y":[1.5,"NaN","-Inf"],"m":[]}'


@pytest.fixture
def read(tmp_path):
    def from_file(content):
        (tmp_path / "data.json").write_bytes(content.encode() if isinstance(content, str) else content)
        return clean_json(read_data(tmp_path / "data.json"), DECLARED)

    return from_file


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r\n"),
        *(TEXT.replace("1000", spelled) for spelled in ("1e3", "1000.0", "1E+3", "[1000]")),
        *(TEXT.replace('"-Inf"', spelled) for spelled in ("-Inf", "-Infinity", '"-infinity"')),
        TEXT.replace('"NaN"', "NaN"),
        TEXT.replace("{", '{"site": "Zürich Inf", "extra": {"offset": [null, [1]]},').encode("cp1252"),
        TEXT.replace("{", r'{"site": "café\"",').encode("cp1252"),
        # In each of these the second byte of a letter is that of a backslash.
        TEXT.replace("{", '{"label": "予定表", "能力": 1, "十分": 2, "ソ": "ｱ\\"",').encode("cp932"),
        TEXT.replace("{", '{"label": "許功蓋",').encode("cp950"),
        TEXT.replace("{", '{"label": "誠",').encode("gbk"),
    ],
)
def test_a_file_as_people_save_it_gives_the_clean_data(read, content):
    assert read(content) == CLEAN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("[1]", "one JSON object"),
        ("N <- 3", "R's dump format"),
        (b"PK\x03\x04", "compressed"),
        (TEXT.replace("[]", "[],"), "line [45]"),
        (TEXT.replace("{", '{"label": "表",').replace("[]", "[,]").encode("cp932"), "line 4"),
        (TEXT.replace('"N"', '"n"'), "declares 'N', which is not in the data; they give 'n'"),
        (TEXT.replace("{", '{"N": 2,'), "two values for 'N'"),
        (TEXT.replace("1000", "2.5"), "N is declared int"),
        (TEXT.replace("1000", "3e9"), "32 bits"),
        (TEXT.replace("1000", "[1, 2]"), "N in the data must be a number"),
        (TEXT.replace("1.5", "null"), r"y\[1\] in the data is missing"),
        (TEXT.replace("1.5", '"1,5"'), "decimal point"),
        (TEXT.replace("[]", "[[1, 2], [3]]"), "rows of 1 and 2"),
        (TEXT.replace("[]", "[1, 2]"), r"m\[1\] in the data must be an array"),
    ],
)
def test_bad_data_name_the_cause(read, content, message):
    with pytest.raises(QtnviError, match=message):
        read(content)


def test_arrays_and_text_are_data_too():
    given = {"N": np.int64(1000), "y": torch.tensor([1.5, np.nan, -np.inf]), "m": np.empty((0, 3)), "other": object()}
    assert clean_json(read_data(given), DECLARED) == clean_json(read_data(TEXT), DECLARED) == CLEAN


def test_tuples_and_complex_numbers_take_stans_form():
    declared = {"t": declare([declare("int"), declare("real", 1)], 1), "z": declare("complex", 1)}
    cleaned = clean_json({"t": [(1.0, [2]), {"1": 3, "2": [4]}], "z": [1 + 2j, [3, 4]]}, declared)
    assert json.loads(cleaned) == {"t": [{"1": 1, "2": [2]}, {"1": 3, "2": [4]}], "z": [[1, 2], [3, 4]]}
