import json
import warnings
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import galahad_xp as gx
from galahad_xp.core import specfile
from galahad_xp.core.options import declared
from support.problems import fit

KEYWORDS = json.loads((Path(__file__).parents[1] / "data" / "specfile_keywords.json").read_text())
TEXT = """Anything outside a block is ignored.
BEGIN WCP SPECIFICATION
  maximum-number-of-iterations 5
END
begin blls
! a comment, naïve
 * another
  Maximum-Number-Of-Iterations   +7   ! a comment
  dual-accuracy-required 1.5D-7* another
  exact-arc-search-used
  output-line-prefix "é! "
End Blls
BEGIN SBLS
  symmetric-linear-equation-solver sytr
END
"""
EXPECTED = gx.blls.Control(
    maxit=7, stop_d=1.5e-7, exact_arc_search=True, prefix="é! ", sbls_control={"symmetric_linear_solver": "sytr"}
)


@pytest.fixture
def read(tmp_path):
    def read(content, package=gx.blls):
        (tmp_path / "spec").write_bytes(
            content if isinstance(content, bytes) else f"BEGIN BLLS\n{content}\nEND".encode()
        )
        return package.Control.from_specfile(tmp_path / "spec")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(("newline", "gap"), [("\n", "  "), ("\r\n", "\t"), ("\r", "  ")])
def test_however_it_was_saved(read, encoding, newline, gap):
    content = TEXT.replace("\n", newline).replace("  ", gap).encode(encoding)
    assert read(content) == EXPECTED and read(content, gx.wcp).maxit == 5


@pytest.mark.parametrize("package", KEYWORDS)
def test_every_keyword_of_galahad_is_known(package):
    known = {keyword for spec in declared(getattr(gx, package).Control).values() for keyword in spec.rule.keywords}
    assert set(KEYWORDS[package]) <= known


@pytest.mark.parametrize("text", ["25", "25.", "2.5E1", "2.5d+1", ".25Q2", "+250.0-1", "2.5+1"])
def test_fortran_numbers(read, text):
    assert read(f"initial-arcsearch-stepsize {text}").alpha_initial == 25


def test_logicals(read):
    for words, value in (("ON true .TRUE. t Yes y", True), ("off FALSE .false. F no N", False)):
        assert {read(f"direct-subproblem-solve {word}").direct_subproblem_solve for word in words.split()} == {value}


@pytest.mark.parametrize(
    "line", ["print-level 1.5", "print-level", "exact-arc-search-used maybe", "method guess", "infinity-value 1,5"]
)
def test_a_bad_value_raises_with_its_line(read, line):
    with pytest.raises(gx.InputError, match="line 3"):
        read(f"\n{line}")


def test_an_unknown_keyword_warns_with_its_line(read):
    with pytest.warns(UserWarning, match="line 2: unknown keyword 'speed'"):
        assert read("speed 11\nprint-level 2").print_level == 2


@pytest.mark.parametrize("content", [b"", b"BEGIN WCP\nprint-level 1\nEND", b"BEGINBLLS\nprint-level 1\nEND"])
def test_a_file_without_the_block_warns(read, content):
    with pytest.warns(UserWarning, match="has no line BEGIN BLLS"):
        assert read(content) == gx.blls.Control()


def test_a_file_may_start_from_a_control(read, tmp_path):
    read(TEXT.encode())
    merged = gx.blls.Control.from_specfile(
        tmp_path / "spec", gx.blls.Control(maxit=1, cg_maxit=2, sbls_control={"max_col": 3})
    )
    assert (merged.maxit, merged.cg_maxit, merged.sbls_control.max_col) == (7, 2, 3)


@pytest.mark.parametrize(
    "control",
    [
        EXPECTED,
        gx.sllsb.Control(arc=2, tau=1 / 3, crossover=False, sif_file_name='a "b".sif'),
        gx.sbls.Control(preconditioner=-2, perturb_to_make_definite=False),
        gx.wcp.Control(infinity=float("inf"), feasol=True, sbls_control={"itref_max": 2}),
    ],
)
def test_a_control_is_written_and_read_back(control, tmp_path):
    control.to_specfile(tmp_path / "spec")
    assert type(control).from_specfile(tmp_path / "spec") == control


def test_nested_options_reach_the_solver():
    with pytest.raises(gx.InputError, match="'nowhere' is not available"):
        gx.blls.solve(*fit(), sbls_control={"definite_linear_solver": "nowhere"})
    with pytest.warns(UserWarning, match="sbls_control.semi_bandwidth has no effect in WCP"):
        gx.wcp.solve([[1, 1]], 0, 1, sbls_control={"semi_bandwidth": 1})


def test_the_size_is_limited(read):
    with pytest.raises(gx.InputError, match="larger than"):
        read(b"!" * (specfile.SIZE_LIMIT + 1))
    with pytest.raises(gx.InputError, match="line 2"):
        read("print-level " + '"' * 10**6)


words = st.sampled_from(
    [*KEYWORDS["blls"], "BEGIN BLLS", "BEGIN", "END", "1e999", "-", '"', "'", "\0", "\n", "\n", " "]
)


@given(
    st.binary()
    | st.lists(words | st.text(max_size=5) | st.integers().map(str)).map(
        lambda parts: f"BEGIN BLLS\n{' '.join(parts)}".encode()
    )
)
def test_any_content_is_read_or_refused(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    path.write_bytes(content)
    with warnings.catch_warnings(action="ignore"):
        try:
            assert isinstance(gx.blls.Control.from_specfile(path), gx.blls.Control)
        except gx.InputError as error:
            assert "line" in str(error)
