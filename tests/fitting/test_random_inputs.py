"""On any model and data, a fit is self-consistent or raises one of the package's errors.

For a longer search, set DM_MODELS to the number of models, and DM_EXAMPLES to that of data sets
for each.
"""

import os
import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
from hypothesis import HealthCheck, Phase, event, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pymc.distributions.shape_utils import change_dist_size
from support import QUIET

import pymc_dm as dm

# Each makes components from a positive and a real parameter, and a positive one that they share.
COUNT_FAMILIES = {
    "poisson": lambda size, _, __: pm.Poisson.dist(size()),
    "negbin": lambda size, _, shared: pm.NegativeBinomial.dist(mu=size(), alpha=shared()),
    "geometric": lambda size, _, __: pm.Geometric.dist(1 / (1 + size())),
}
FAMILIES = COUNT_FAMILIES | {
    "normal": lambda size, place, _: pm.Normal.dist(place(), size()),
    "student": lambda _, place, shared: pm.StudentT.dist(4, mu=place(), sigma=shared()),
    "gamma": lambda size, _, shared: pm.Gamma.dist(size(), shared()),
    "lognormal": lambda size, place, _: pm.LogNormal.dist(place(), size()),
    "exponential": lambda size, _, __: pm.Exponential.dist(size()),
}
WEIGHTS = {
    "dirichlet": lambda k: pm.Dirichlet("w", np.ones(k)),
    "sticks": lambda k: pm.StickBreakingWeights("w", alpha=1, K=k - 1),
    "softmax": lambda k: pm.Deterministic("w", pm.math.softmax(pm.Normal("logit", shape=k))),
}


class Form(NamedTuple):
    family: str
    divergence: str
    k: int
    weights: str
    layout: str
    priors: bool = False

    @classmethod
    def random(cls, seed):
        choices = (
            list(FAMILIES),
            ["ned", "ned", "kl", "hellinger", "vned"],
            [1, 2, 2, 3],
            ["dirichlet", *WEIGHTS],
            ["batch", "batch", "list", "twice", "covariate", "covariate", "vectors"],
            [False, False, True],
        )
        rng = np.random.default_rng(seed)
        return cls(*(each[rng.integers(len(each))] for each in choices))

    def components(self, index, factor=1):
        def free(name, prior, shape):
            model = pm.modelcontext(None)
            return model[name] if name in model.named_vars else prior(name, shape=shape)

        return FAMILIES[self.family](
            lambda: free("size", pm.HalfNormal, self.k)[index] * factor,
            lambda: free("place", pm.Normal, self.k)[index] * factor,
            lambda: free("shared", pm.HalfNormal, ()),
        )

    def model(self):
        with pm.Model() as model:
            w = np.ones(1) if self.k == 1 else WEIGHTS[self.weights](self.k)
            is_list = self.layout == "list" and self.k > 1
            if self.layout == "covariate":
                x = pm.Data("x", np.linspace(-1, 1, 40))
                factor = pm.math.exp(pm.Normal("slope") * x)[:, None]
                pm.Mixture("y", w, self.components(slice(None), factor), observed=np.arange(1, 41))
                return model
            if self.layout == "vectors":
                label = pm.Categorical("label", w, shape=20)
                columns = self.components(label[:, None])
                model.register_rv(
                    change_dist_size(columns, (20, 2)), "y", observed=np.ones((20, 2))
                )
                return model
            for name in "yz" if self.layout == "twice" else "y":
                parts = [*map(self.components, range(self.k) if is_list else [slice(None)])]
                pm.Mixture(name, w, parts if is_list else parts[0], observed=np.arange(1, 41))
        return model

    def data(self, sample, step=1):
        sample = sample // 1 if self.family in COUNT_FAMILIES else sample
        if self.layout == "twice":
            return {"y": sample[::2][::step], "z": sample[1::2][::step]}
        if self.layout == "covariate":
            return {"y": sample[::step], "x": np.sin(np.arange(len(sample)))[::step]}
        if self.layout == "vectors":
            return np.column_stack([sample, np.roll(sample, 1)])[::step]
        return sample[::step]


FORMS = [
    Form("poisson", "ned", 2, "dirichlet", "batch"),
    Form("normal", "ned", 2, "dirichlet", "batch"),
    Form("gamma", "ned", 2, "dirichlet", "covariate", priors=True),
    Form("normal", "ned", 2, "dirichlet", "vectors"),
    *map(Form.random, range(int(os.environ.get("DM_MODELS", "6")) - 4)),
]


@lru_cache(1)
def fitter(form):
    return dm.DMFit(form.divergence, model=form.model(), priors=form.priors)


@st.composite
def samples(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    parts = []
    for _ in range(draw(st.integers(1, 3))):
        size = draw(st.sampled_from([1, 2, 5, 30, 300]))
        centre = draw(st.sampled_from([0, 1, 10, 1e3, 1e9]))
        spread = draw(st.sampled_from([0, 1e-6, 0.1, 1, 100]))
        shape = draw(st.sampled_from([rng.normal, rng.exponential, rng.standard_cauchy]))
        parts.append(centre + spread * shape(size=size))
    strays = draw(st.lists(st.sampled_from([-999, 0, 50, 1e9, 1e300, -1e300]), max_size=3))
    return np.append(np.concatenate(parts).round(draw(st.sampled_from([0, 1, 12]))), strays)


def fit(fitter, data):
    with warnings.catch_warnings(record=True) as caught:
        for kind in (
            dm.DataWarning,
            dm.IdentifiabilityWarning,
            dm.ConvergenceWarning,
            dm.AmbiguityWarning,
            dm.MisfitWarning,
        ):
            warnings.simplefilter("always", kind)
        return fitter.fit(data, starts=2, draws=0, maxiter=100, **QUIET), caught


@pytest.mark.parametrize("form", FORMS, ids=lambda form: "-".join(map(str, form)))
@settings(
    max_examples=int(os.environ.get("DM_EXAMPLES", "8")),
    derandomize=True,
    database=None,
    deadline=None,
    # Shrinking would take hundreds of fits.
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(sample=samples())
def test_fit_is_consistent_or_refused(form, sample):
    event(outcome := check(form, sample))
    assert not (outcome.startswith("refused") and is_fittable(sample))


def is_fittable(sample):
    """Whether it has plenty of distinct values, all of which every family can produce."""
    return len(np.unique(sample // 1)) >= 30 and 1 <= sample.min() <= sample.max() < 1e6


@pytest.mark.parametrize("form", FORMS, ids=lambda form: "-".join(map(str, form)))
def test_an_ordinary_sample_is_not_refused(form):
    sample = np.random.default_rng(0).gamma(4, np.repeat([1, 6], 100))
    assert not check(form, sample).startswith("refused")


def test_a_component_whose_weight_underflows():
    sample = np.append(1e9 - np.array([0, 40, 395, 14, 127, 653]), [-43, 30, 36, -50, 64])
    check(Form("gamma", "ned", 3, "dirichlet", "covariate"), sample)


def check(form, sample):
    """Assert that the fit is consistent, and say how it ended."""
    try:
        idata, caught = fit(fitter(form), form.data(sample))
    except (dm.InvalidDataError, dm.UnsupportedModelError) as error:
        return f"refused: {str(error)[:24]}"
    run, kinds = idata["optimizer_result"], {each.category for each in caught}
    assert np.isfinite(run["history"]).all()
    assert (np.diff(run["history"]) <= 0).all()
    assert form.priors or idata["fit"]["divergence"] == run["history"][-1]
    assert form.k == 1 or float(idata["estimate"]["w"].sum()) == pytest.approx(1)
    assert run["success"] or kinds & {dm.ConvergenceWarning, dm.IdentifiabilityWarning}
    table = dm.summary(idata)
    said = " ".join(str(each.message) for each in caught)
    assert all(name in said for name in table.index[table["estimate"].isna()])
    assert np.isfinite(table["se"]).all() or dm.IdentifiabilityWarning in kinds

    backwards, _ = fit(fitter(form), form.data(sample, -1))
    assert_array_equal(dm.summary(backwards), table)
    return f"success: {bool(run['success'])}"
