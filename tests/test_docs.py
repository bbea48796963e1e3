"""The snippets and the examples run, and the docs list what the code has."""

import contextlib
import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import galahad_xp as gx
from galahad_xp.core.options import declared
from support.backends import CupyDouble, has_gpu

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    plt.close("all")


def without_times(text):
    return re.sub(r"  time .*", "", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_snippets_of_a_page_run_and_print_what_it_shows(page, capsys):
    text, names = page.read_text("utf-8"), {}
    with CupyDouble() if "import cupy" in text and not has_gpu() else contextlib.nullcontext():
        for code, shown in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.DOTALL):
            exec(compile(code, page, "exec"), names)
            printed = capsys.readouterr().out
            assert not shown or without_times(printed) == without_times(shown)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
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
