"""Seeded fuzzing of the parsers: any input gives the right result or a SepnetError. `SEPNET_FUZZ` sets the rounds."""

import contextlib
import math
import os
import random

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from sepnet import SepnetError
from sepnet.cli.arguments import to_hydra
from sepnet.config.overrides import quoted_where_needed
from sepnet.data.corpora.layouts import read_corpus
from sepnet.data.labels.anchors import Anchor
from sepnet.data.labels.boundaries import read_boundaries
from sepnet.data.labels.columns import LabelSettings
from sepnet.data.labels.textgrid import write_textgrid

ROUNDS = int(os.environ.get("SEPNET_FUZZ", 300))
PIECES = [
    *',;\t \n\r"#\\-.e!=[]\0\xa0²٣',
    "0",
    "1",
    "0.5",
    "1,5",
    "1e999",
    "nan",
    "time",
    "end",
    "path",
    "speaker",
    "(ms)",
]


def label_table(chance):
    """The bytes of a table, and the boundaries that it means."""
    edges = [n / 1000 for n in sorted(chance.sample(range(50, 9000, 7), 2 * chance.randint(1, 5)))]
    delimiter, has_ends, has_header = chance.choice(",;\t "), chance.random() < 0.5, chance.random() < 0.8
    unit, scale = chance.choice([("", 1), ("_s", 1), ("_ms", 1000)]) if has_header else ("", 1)
    columns = {chance.choice(["time", "Onset", "start", "BEGIN_TIME", "where"]) + unit: [t * scale for t in edges[::2]]}
    if has_ends:
        columns[chance.choice(["offset", "End", "stop_time"]) + unit] = [t * scale for t in edges[1::2]]
    extras = {"strength": lambda n: chance.random(), "id": lambda n: n + 1, "label": lambda n: "ab"[n % 2]}
    for name in chance.sample(list(extras), chance.randint(0, 3 if has_header else 1)):
        columns[name] = [extras[name](n) for n in range(len(edges) // 2)]
    names = chance.sample(list(columns), len(columns)) if has_header else list(columns)
    mark = "," if delimiter in ";\t" and len(names) > 1 and chance.random() < 0.3 else "."

    def cell(value):
        return f"{value:.3f}".replace(".", mark) if isinstance(value, float) else str(value)

    rows = [names] * has_header + [list(map(cell, row)) for row in zip(*(columns[name] for name in names), strict=True)]
    text = chance.choice(["\n", "\r\n"]).join(
        ["# a comment"] * chance.randint(0, 1) + [delimiter.join(r) for r in rows]
    )
    return text.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"])), edges if has_ends else edges[::2]


def damaged(content, chance):
    for _ in range(chance.randint(1, 4)):
        offset = chance.randint(0, len(content))
        content = content[:offset] + chance.choice(PIECES).encode() + content[offset + chance.choice([0, 0, 1, 9]) :]
    return content


def test_a_label_table_is_read_right_or_refused(tmp_path):
    read = 0
    for seed in range(ROUNDS):
        content, expected = label_table(random.Random(seed))
        (tmp_path / "a.txt").write_bytes(content)
        with contextlib.suppress(SepnetError):
            assert read_boundaries(tmp_path / "a.txt", 16000, 10.0) == pytest.approx(expected), content
            read += 1
    assert read > 0.6 * ROUNDS


def test_damaged_files_give_finite_numbers_or_are_refused(tmp_path):
    write_textgrid(tmp_path / "grid", [(0.5, 1.0, "a"), (1.0, 2.0, "b")], 2.0)
    seeds = (tmp_path / "grid").read_bytes(), b"path,speaker\ngrid,a\n", b"time,lips\n0,1\n0.5,2\n", b""
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        path = tmp_path / chance.choice(["a.txt", "a.lab", "a.phn", "a.TextGrid"])
        path.write_bytes(damaged(chance.choice([label_table(chance)[0], chance.choice(seeds)]), chance))
        settings = chance.choice([None, None, LabelSettings(start=chance.choice([1, 2, "time", "²"]), tier=1)])
        with contextlib.suppress(SepnetError):
            times = read_boundaries(path, 16000, 10.0, settings)
            assert times == sorted(times) and all(0 <= time <= 11 for time in times), path.read_bytes()
        with contextlib.suppress(SepnetError):
            assert all(map(math.isfinite, Anchor.read(path, chance.choice([None, 25])).values)), path.read_bytes()
        with contextlib.suppress(SepnetError):
            assert all(file.exists() for files in read_corpus(path, "test").values() for file in files)


def test_names_reach_hydra_as_they_were_typed():
    def values(*arguments):
        overrides = [quoted_where_needed(word) for word in to_hydra(arguments)[1]]
        return {o.key_or_group: o.value() for o in OverridesParser.create().parse_overrides(overrides)}

    for seed in range(ROUNDS // 3):
        chance = random.Random(seed)
        plain = "".join(chance.choices("aé名1.0=()&+@*_ ", k=chance.randint(1, 6))).strip() + chance.choice("a0")
        assert str(values("evaluate", f"checkpoint={plain}")["checkpoint"]) == plain
        assert list(map(str, values("evaluate", f"data.sources=[{plain},b]")["data.sources"])) == [plain, "b"]
        assert values("evaluate", "output=${seed}/é")["output"] == "${seed}/é"
        wild = "a" + "".join(chance.choices("aé1=()[]{},:'\"\\ #~", k=chance.randint(1, 6)))
        assert values("separate", f"./{wild}", "-o", wild) == {"inputs": [f"./{wild}"], "output": wild}
        # The command turns Hydra's errors into one line too.
        with contextlib.suppress(SepnetError, HydraException):
            values(chance.choice(["score", "train"]), wild, f"seed={wild}", chance.choice(["-o", "--", "", "+", "~a"]))
