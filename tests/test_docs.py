"""The examples in the docstrings and the README run as written."""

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


def test_readme_example():
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    names = {}
    exec(code, names)
    assert_allclose(names["idata"]["estimate"]["lam"], [0.5, 10], rtol=0.15)
