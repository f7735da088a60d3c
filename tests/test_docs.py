"""The examples in the docstrings, the README and the manual run as written."""

import doctest
import re
import warnings

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import COUNTS, ROOT, poisson_model

import pymc_dm as dm

# CressieRead is another name for PowerDivergence.
PUBLIC = dict.fromkeys(getattr(dm, name) for name in dm.__all__ if name != "__version__")


@pytest.mark.parametrize("public", PUBLIC, ids=lambda each: each.__name__)
def test_docstring_examples(public):
    names = {"dm": dm, "pm": pm, "np": np, "warnings": warnings}
    names |= {"model": poisson_model(), "counts": COUNTS}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for examples in doctest.DocTestFinder().find(public, globs=names):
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


def test_manual_runs_and_prints_what_it_shows(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("docs/getting-started.md", "python")), names)
    assert capsys.readouterr().out == "".join(blocks("docs/getting-started.md", "text"))
    for page in ("divergences", "fitting", "results"):
        exec("\n".join(blocks(f"docs/{page}.md", "python")), names)
    assert_allclose(names["table"]["estimate"]["lam"], names["idata"]["estimate"]["lam"], rtol=1e-6)
    assert (np.diff(names["path"]["sample_stats"]["objective"]) <= 0).all()
    for page in ("uncertainty", "diagnostics", "choosing-k", "densities"):
        exec("\n".join(blocks(f"docs/{page}.md", "python")), dict(names))
