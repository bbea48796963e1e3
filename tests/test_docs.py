"""The snippets and the examples run, and the docs list what the code has."""

import importlib.util
import re
import runpy
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import galahad_xp as gx
from galahad_xp.core.options import declared
from support.backends import has_gpu

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in PAGES if "```python" in page.read_text("utf-8")]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
SNIPPET = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    plt.close("all")


def steady(text):
    """Without what differs between machines: times, and which of many equal rows is named."""
    return re.sub(r"  time .*|row \d+", "", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_snippets_of_a_page_run_and_print_what_it_shows(page, capsys):
    text, names = page.read_text("utf-8"), {}
    if "import hopsy" in text:
        with warnings.catch_warnings(action="ignore"):  # its own imports announce their future
            pytest.importorskip("hopsy")
    if "import cupy" in text and not has_gpu():
        pytest.skip("there is no GPU, or no CuPy; `ci/gpu host` runs this without one")
    for code, shown in SNIPPET.findall(text):
        if any(f"import {name}" in code and not importlib.util.find_spec(name) for name in ("torch", "jax")):
            continue
        exec(compile(code, page, "exec"), names)
        assert steady(capsys.readouterr().out) == steady(shown)


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_is_its_example(page):
    shown = "".join(code for code, _ in SNIPPET.findall(page.read_text("utf-8")))
    script = (ROOT / "examples" / f"{page.stem}.py").read_text("utf-8").split('"""', 2)[2]
    assert script.split() == shown.split()


@pytest.mark.parametrize("page", ["blls", "sbls", "wcp"])
def test_the_tables_of_statuses_have_their_names(page):
    rows = re.findall(r"^\| ([-\d, ]+) \| (`[A-Z_`, ]+) \|", (ROOT / "docs" / f"{page}.md").read_text("utf-8"), re.M)
    assert len(rows) > 5
    for numbers, names in rows:
        assert [f"`{gx.Status(int(number)).name}`" for number in numbers.split(",")] == names.split(", ")


OTHER_EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples" / f"{page.stem}.py" for page in TUTORIALS})


@pytest.mark.parametrize("script", OTHER_EXAMPLES, ids=lambda script: script.name)
def test_an_example_runs_and_succeeds(script, capsys):
    results = [value for value in runpy.run_path(str(script)).values() if hasattr(value, "success")]
    assert results and all(result.success for result in results)
    assert all(Path(name).stat().st_size > 10_000 for name in re.findall(r"saved (\S+)", capsys.readouterr().out))


@pytest.mark.parametrize("package", ["BLLS", "SLLSB", "SBLS", "WCP"])
def test_the_migration_guide_lists_every_option_as_it_is(package):
    guide = (ROOT / "docs" / "galahad.md").read_text("utf-8")
    tables = guide.partition("| Package | Working |")[2].partition("\n## ")[0].split("| Package | No meaning |")
    working, inert = (
        {
            name
            for owners, row in re.findall(r"^\| ([\w, ]+) \|(.*)", table, re.M)
            if {package, "All"} & {*owners.split(", ")}
            for name in re.findall(r"`(\w+)`", row)
        }
        for table in tables
    )
    specs = declared(getattr(gx, package.lower()).Control)
    assert inert == {name for name in specs if specs[name].rule.inert}
    assert working == specs.keys() - inert - {"generate_qplib_file"}
