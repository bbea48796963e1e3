"""An MPS file is read as it was meant, or the reader says where it could not be."""

import bz2
import gzip
import lzma
import os
import threading
import tracemalloc

import numpy as np
import pytest

import galahad_xp as gx
from galahad_xp.formats import text
from support.conditions import assert_centred

inf = np.inf
MODEL = """NAME example
ROWS
 N cost
 L roof
 E line
COLUMNS
 x cost 1 roof 1
 x line 1
 y roof 2 line -1
RHS
 rhs roof 4
BOUNDS
 UP bound x 3
ENDATA
"""
MEANT = {"A": [[1, 2], [1, -1]], "c_l": [-inf, 0], "c_u": [4, 0], "x_l": [0, 0], "x_u": [3, inf]}
FIXED = """NAME          with spaces
ROWS
 L  my roof
 E  line
COLUMNS
    x 1       my roof            1.0   line               1.0
    y         my roof            2.0   line              -1.0
RHS
              my roof            4.0
BOUNDS
 UP           x 1                3.0
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def as_lists(content):
        (tmp_path / "model").write_bytes(content.encode() if isinstance(content, str) else content)
        p = gx.wcp.read_mps(tmp_path / "model")
        return {name: (value.toarray() if name == "A" else value).tolist() for name, value in p.items()}

    return as_lists


def adding(lines):
    return MODEL.replace("ENDATA", lines.replace("|", "\n") + "\nENDATA")


def test_the_polyhedron_goes_straight_to_the_solver(tmp_path):
    (tmp_path / "model.mps").write_text(MODEL)
    p = gx.wcp.read_mps(tmp_path / "model.mps")
    assert_centred(gx.wcp.solve(**p), **p)


ORDINARY = {
    "plain": MODEL,
    "gzip": gzip.compress(MODEL.encode()),
    "bzip2": bz2.compress(MODEL.encode()),
    "xz": lzma.compress(MODEL.encode()),
    "mark and no name": MODEL.removeprefix("NAME example\n").encode("utf-8-sig"),
    **{name: MODEL.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": MODEL.replace("roof", "tôit").encode("cp1252"),
    "CR": MODEL.replace("\n", "\r"),
    "CRLF": MODEL.replace("\n", "\r\n"),
    "tabs": MODEL.replace(" ", "\t"),
    "not indented": MODEL.replace("\n ", "\n"),
    "lower case": MODEL.lower(),
    "dollar comments": MODEL.replace("\n", " $ roof 7\n"),
    "dollar names": MODEL.replace("roof", "$roof").replace(" x ", " $x "),
    "star comments": MODEL.replace("\n", "\n* roof 7\n\n"),
    "D exponent": MODEL.replace("roof 4", "roof 0.4D+1"),
    "no set names": MODEL.replace(" rhs", "").replace(" bound", ""),
    "a set called RHS": MODEL.replace(" rhs", "RHS"),
    "lazy rows": MODEL.replace(" E line", "LAZYCONS\n E line"),
    "sense": MODEL.replace("ROWS", "OBJSENSE\nMAX\nROWS"),
    "quadratic objective": adding("QSECTION cost| x x 2|QUADOBJ| x y 1"),
    "integer": MODEL.replace(" x cost", " m 'MARKER' 'INTORG'\n x cost").replace(" y", " m 'MARKER' 'INTEND'\n y"),
    "huge bound": adding(" UP bound y 1e30"),
    "fixed format": FIXED,
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_is_read_without_a_word(read, name):
    assert read(ORDINARY[name]) == MEANT


@pytest.mark.parametrize("value", [1e-300, 1e-13, 1e16])
def test_entries_of_any_size_are_kept(read, value):
    assert read(MODEL.replace("roof 2", f"roof {value}"))["A"][0][1] == value


@pytest.mark.parametrize(
    ("kind", "width", "ends"), [("L", -3, [1, 4]), ("G", -3, [4, 7]), ("E", 3, [4, 7]), ("E", -3, [1, 4])]
)
def test_ranges(read, kind, width, ends):
    p = read(adding(f"RANGES| r roof {width}").replace("L roof", f"{kind} roof"))
    assert [p["c_l"][0], p["c_u"][0]] == ends


@pytest.mark.parametrize(
    ("lines", "ends"),
    [
        ("FR bound y| UP bound y 3", [-inf, 3]),
        ("MI bound y", [-inf, inf]),
        ("BV bound y", [0, 1]),
        ("FX bound y -2", [-2, -2]),
        ("UP bound y -1| LO bound y -2", [-2, -1]),
    ],
)
def test_bounds(read, lines, ends):
    p = read(adding(" " + lines))
    assert [p["x_l"][1], p["x_u"][1]] == ends


@pytest.mark.parametrize(
    ("text", "said", "changes"),
    [
        (adding(" UP bound y -3"), "line 14: 'y' has a negative upper", {"x_l": [0, -inf], "x_u": [3, -3]}),
        (adding(" LO bound y 3| SC bound y 5"), "line 15: 'y' is 0 or within", {"x_u": [3, 5]}),
        (adding(" UP other y 1"), "line 14: BOUNDS has a second set", {}),
        (adding(" UP bound x 2"), "line 14: 2 replaces 3", {"x_u": [2, inf]}),
        (adding("SOS| S1 SOS s 1| s x 1"), "line 14: special ordered sets", {}),
        (MODEL.replace("roof 2", "roof 1 roof 1"), "line 9: .* two entries", {}),
        (MODEL.replace(" x line 1\n", "").replace("RHS", " x line 1\nRHS"), "line 9: .* comes back", {}),
        (MODEL.replace(" y", " m 'MARKER' 'INTORG'\n y"), "line 10: the integer 'y' has no bounds", {}),
    ],
    ids=range(8),
)
def test_a_doubtful_line_gets_a_warning(read, text, said, changes):
    with pytest.warns(UserWarning, match=said):
        assert read(text) == MEANT | changes


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (MODEL.replace("rhs roof", "rhs ROOF"), "line 11: there is no row 'ROOF', though there is 'roof'"),
        (MODEL.replace("y roof", "y rof"), "line 9: there is no row 'rof'"),
        (MODEL.replace("bound x", "bound z"), "line 13: there is no column 'z'"),
        (MODEL.replace("roof 4", "roof 4,5"), "line 11: '4,5' is not a number"),
        (MODEL.replace("roof 4", "roof nan"), "line 11: 'nan' is not a number"),
        (MODEL.replace("roof 2", "roof inf"), "line 9: .* infinite entry"),
        (MODEL.replace("line -1", "line"), "line 9: expected a name, and then rows"),
        (MODEL.replace("E line", "E roof"), "line 5: .* defined twice"),
        (MODEL.replace("E line", "X line"), "line 5: expected a type"),
        (MODEL.replace(" UP", " XX"), "line 13: 'XX' is not a type of bound"),
        (adding("QCMATRIX roof| x x 1"), "line 14: QCMATRIX makes constraints that are not linear"),
        (adding("INDICATORS| IF roof x 1"), "line 14: INDICATORS"),
        (MODEL.removesuffix("ENDATA\n"), "without ENDATA"),
        ("nothing of the kind", "line 1: 'nothing' is not a section"),
        (gzip.compress(MODEL.encode())[:40], "damaged gzip"),
        (bz2.compress(MODEL.encode())[:40], "damaged bzip2"),
        (lzma.compress(MODEL.encode())[:20] + bytes(40), "damaged xz"),
    ],
    ids=range(17),
)
def test_a_bad_line_is_refused(read, content, said):
    with pytest.raises(gx.InputError, match=said):
        read(content)


def test_names_on_request(tmp_path):
    (path := tmp_path / "model.mps").write_text(FIXED.replace(" 4.0", "-4.0"))
    model = gx.wcp.read_mps(path, names=True)
    assert (model["c_names"], model["x_names"]) == (["my roof", "line"], ["x 1", "y"])
    assert ("my roof", "upper", -4) in gx.wcp.solve(**model).conflict
    path.write_text(MODEL)
    assert gx.wcp.read_mps(path, names=True)["c_names"] == ["roof", "line"] and set(gx.wcp.read_mps(path)) == set(MEANT)


@pytest.mark.parametrize("size", [4, 5, 7])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blocks_may_end_anywhere(read, monkeypatch, size, encoding):
    monkeypatch.setattr(text, "_BLOCK", size)
    content = MODEL.replace("roof", "tôit").replace("ROWS", "* €\n\nROWS").replace("\n", "\r\n")
    assert read(content.rstrip().encode(encoding)) == MEANT
    with pytest.raises(gx.InputError, match="line 15: there is no column 'z'"):
        read(content.replace("bound x", "bound z").encode(encoding))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_bytes, args=[gzip.compress(FIXED.encode())], daemon=True).start()
    assert gx.wcp.read_mps(path)["A"].toarray().tolist() == MEANT["A"]


def test_comments_are_not_held_in_memory(read):
    content = gzip.compress(MODEL.replace("ROWS", ("*" * 99 + "\n\n") * 10**5 + "ROWS").encode())
    tracemalloc.start()
    model, peak = read(content), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model == MEANT and peak < 2e6


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_file_that_unpacks_to_too_much_is_refused_before_it_is_read(read, monkeypatch, pack):
    monkeypatch.setattr(text, "ANY_GROWTH", 10**6)
    with pytest.raises(gx.InputError, match=r"MB of text, which is the limit .* unpack it first"):
        read(pack(b"junk\n" * 10**6))


def test_the_limits_on_any_file(read, monkeypatch):
    with pytest.raises(gx.InputError, match="line 2: it is longer than the limit of 1,000,000"):
        read("NAME\n" + "x" * 1_100_000)
    monkeypatch.setattr(text, "MOST_TEXT", 100)
    with pytest.raises(gx.InputError, match=r"which is the limit$"):
        read(MODEL)
