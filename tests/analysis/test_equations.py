"""Linear hypotheses as text."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import QUIET

import pymc_dm as dm
from pymc_dm.analysis.equations import parse_equations

_rng = np.random.default_rng(0)
X = np.column_stack([np.ones(300), _rng.normal(size=(300, 2))])
Y = _rng.poisson(np.exp(X @ [0.25, 0.4, 0.05]))


@pytest.fixture(scope="module")
def fitted():
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        pm.Deterministic("far", b + 1e6)
        pm.Deterministic("rate", pm.math.exp(b[0]))
        pm.Poisson("y", pm.math.exp(X @ b), observed=Y)
        return model, dm.fit("kl", backend="python", draws=0, **QUIET)


def test_both_tests_agree_with_statsmodels(fitted):
    (model, idata), text = fitted, "b[1] = 2 * b[0], b[2] = 0"
    peer = sm.GLM(Y, X, sm.families.Poisson()).fit(cov_type="HC0")
    expected = peer.wald_test("x1 = 2 * const, x2 = 0", scalar=True)
    assert_allclose(dm.wald_test(idata, text), [expected.statistic, 2, expected.pvalue], rtol=1e-4)
    assert dm.wald_test(idata, f"{text}, b[1] + b[2] = b[0] * 2") == dm.wald_test(idata, text)
    restricted = sm.GLM(Y, X @ [1, 2, 0], sm.families.Poisson()).fit()
    for null in (text, "far[1] - 2 * far[0] = -1e6, b[2] = 0"):
        found = dm.wilks_test(idata, null, model=model)
        assert_allclose(found[:2], [2 * (peer.llf - restricted.llf), 2], rtol=1e-4)


def test_a_variables_name_stands_for_each_entry(fitted):
    peer = sm.GLM(Y, X, sm.families.Poisson()).fit(cov_type="HC0")
    expected = peer.wald_test((np.eye(3), [0.2] * 3), scalar=True)
    for null in ("b = 0.2", {"b": 0.2}, "2 * b - 0.4 = 0"):
        assert_allclose(dm.wald_test(fitted[1], null)[:2], [expected.statistic, 3], rtol=1e-4)
    with pytest.raises(ValueError, match="of 2 and 3 entries"):
        parse_equations("a = b", ["a[0]", "a[1]", "b[0]", "b[1]", "b[2]"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-(a - 1) / 2 == a:b * 1e1 - -3", [[-0.5, -10, 0, 0, 2.5]]),
        ("m[x, y-z] = m[x,y-z] * .5 + 1|g_sigma", [[0, 0, 0.5, -1, 0]]),
        ("a = a:b = 1", [[1, -1, 0, 0, 0], [0, 1, 0, 0, 1]]),
    ],
)
def test_labels_may_hold_any_character(text, expected):
    found = parse_equations(text, ["a", "a:b", "m[x, y-z]", "1|g_sigma"])
    assert [[*row, value] for _, row, value in found] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("b[0]", "= at its end"),
        ("b[0] > 0", "= at '> 0'"),
        ("b[0] = 0,", "a label or a number at its end"),
        ("b[0] = 2 b[1]", "an operator or a comma"),
        ("b[0] = (1", "closing bracket"),
        ("b[3] = 0", r"no quantity 'b\[3\]'"),
        ("print(1) = 0", "no quantity 'print'"),
        ("b[0] * b[1] = 0", "not linear"),
        ("1 / b[0] = 2", "not linear"),
        ("b[0] ** 2 = 1", "not linear"),
        ("b[0] / 0 = 1", "divides by zero"),
        ("b[0] = b[0]", "restricts no quantity"),
        ("b[0] = 0, 2 * b[0] = 1", "follows from"),
        ("0 = rate", "on a boundary"),
        pytest.param("(" * 5000, "too deeply", id="nested"),
    ],
)
def test_a_malformed_null_is_refused(fitted, text, message):
    with pytest.raises(ValueError, match=message):
        dm.wald_test(fitted[1], text)
