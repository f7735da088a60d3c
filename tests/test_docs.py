"""The examples in the docstrings, the README and the manual run as written.

The tutorials and the page of plots are notebooks, which run when the manual is built.
"""

import copy
import doctest
import io
import re
import warnings
from contextlib import redirect_stdout

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import COUNTS, ROOT, poisson_model

import pymc_dm as dm

# CressieRead is another name for PowerDivergence.
PUBLIC = dict.fromkeys(getattr(dm, name) for name in dm.__all__ if name != "__version__")
PAGES = {path.stem: path for path in sorted((ROOT / "docs").glob("*/*.md"))}


@pytest.mark.parametrize("public", PUBLIC, ids=lambda each: each.__name__)
def test_docstring_examples(public):
    names = {"dm": dm, "pm": pm, "np": np, "warnings": warnings}
    names |= {"model": poisson_model(), "counts": COUNTS}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for examples in doctest.DocTestFinder().find(public, module=False, globs=names):
        runner.run(examples)
    assert runner.tries > 0, "every public name has an example"
    assert runner.failures == 0


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_readme_example():
    names = {}
    exec(blocks("README.md", "python")[0], names)
    assert_allclose(names["idata"]["estimate"]["lam"], [0.5, 10], rtol=0.15)
    assert dm.outliers(names["line"])["label"].tolist() == ["well 7"]
    plt.close("all")


def test_reference_lists_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: pymc_dm\.(\w+)", PAGES["api"].read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(each.__name__ for each in PUBLIC)


def test_readme_links_exist():
    linked = re.findall(r"\]\((docs/[^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert linked
    assert [each for each in linked if not (ROOT / each).exists()] == []


def run(page, names):
    """Run a page's samples, and check the output that it shows directly below any of them."""
    text = PAGES[page].read_text(encoding="utf-8")
    for code, shown in re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", text, re.DOTALL):
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, PAGES[page], "exec"), names)
        assert not shown or printed.getvalue() == shown
    return names


@pytest.fixture(scope="module")
def started():
    return run("getting-started", {"__name__": "__main__"})


@pytest.fixture
def names(started, monkeypatch, tmp_path):
    """What Getting started defines, with a result that a page may extend."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield {**started, "idata": copy.deepcopy(started["idata"])}
    plt.close("all")


def test_page_on_fitting(names):
    run("fitting", names)
    assert_allclose(names["table"]["estimate"]["lam"], names["idata"]["estimate"]["lam"], rtol=1e-6)
    assert (np.diff(names["path"]["sample_stats"]["objective"]) <= 0).all()


@pytest.mark.manual
# What pm.sample and ArviZ warn of is not ours to prevent.
@pytest.mark.filterwarnings(
    "default",
    "error::pymc_dm.ConvergenceWarning",
    "error::pymc_dm.DataWarning",
    "error::pymc_dm.IdentifiabilityWarning",
)
@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if page not in ("getting-started", "fitting") and blocks(PAGES[page], "python")
    ],
)
def test_page(page, names):
    if page == "bambi":
        pytest.importorskip("bambi")
    run(page, names)
