"""`DMFit` and `fit`: the public calls, which wire the stages together."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import cloudpickle
import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_dm.arguments import FitOptions, Initvals, Seed
from pymc_dm.arrays import Point
from pymc_dm.density.options import KDE, DiscreteKernel
from pymc_dm.divergences.base import Divergence
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.keywords import BY_ROW, Keywords
from pymc_dm.fitting.partitioned import fit_any
from pymc_dm.fitting.routes import compile_model
from pymc_dm.fitting.unit_model import UnitModel
from pymc_dm.model.given import given_model
from pymc_dm.model.ties import Marginalize
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.newton import Iterate
from pymc_dm.results.container import Result


class DMFit(BlockedStep):
    """A compiled divergence-minimisation fit of one model, to be run on any number of data sets.

    Parameters
    ----------
    divergence : {"ned", "vned", "hellinger", "kl"} or Divergence
        What to minimise. ``"kl"`` is maximum likelihood; the other names resist outliers.
    model : pymc.Model or bambi.Model, optional
        By default, the model in context.
    density : {"auto", "empirical", "rows"}, KDE or DiscreteKernel
        How to estimate the data's density. ``"auto"`` is the frequencies for dense counts, a kernel
        for sparse counts and continuous numbers, and ``"rows"``, a weight for each row, for
        covariates, small groups and vectors. With ``"kl"`` it is the exact likelihood.
    algorithm : {"auto", "joint", "blockwise", "dm-mix", "reweighted"}
        How to iterate. All lower the divergence at every step; ``"auto"`` is much the fastest.
    backend : {"auto", "c", "numba", "python"}
        ``"auto"`` is C, or Python with a warning where there is no compiler.
    priors : bool
        Whether to add the log prior and any Potentials, as `pymc.find_MAP` does. The covariance is
        then the inverse Hessian of the whole.
    marginalize : bool, str or list of str
        Which random effects to integrate out: ``True`` finds them, or it takes their names. There
        may be up to three for each subject, of one grouping factor. Labels, Markov chains and a
        latent value for each row are summed out unasked.

    Raises
    ------
    UnsupportedModelError
        If the model ties its rows together other than by a label, a chain or random effects.

    Examples
    --------
    >>> fitter = dm.DMFit("hellinger", model=model)
    >>> first = fitter.fit()
    >>> second = fitter.fit(counts[::2])  # no new compile
    """

    name = "dm_fit"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "objective": (np.float64, []),
        "gradient_norm": (np.float64, []),
    }

    def __new__(cls, *args: Any, **kwargs: Any) -> "DMFit":
        # BlockedStep would take the first argument for a list of variables.
        return object.__new__(cls)

    def __init__(
        self,
        divergence: str | Divergence = "ned",
        *,
        model: pm.Model | None = None,
        density: str | KDE | DiscreteKernel = "auto",
        algorithm: str = "auto",
        backend: str = "auto",
        priors: bool = False,
        marginalize: Marginalize = False,
    ) -> None:
        self._either = compile_model(
            divergence,
            model=model,
            density=density,
            algorithm=algorithm,
            backend=backend,
            priors=priors,
            marginalize=marginalize,
        )

        # What pm.sample asks of a step method.
        self.vars = list(self._either.parameters.value_variables)
        self.rng = np.random.default_rng()
        self.stats_dtypes = [{name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}]

    @property
    def _compiled(self) -> CompiledModel:
        if isinstance(self._either, UnitModel):
            raise UnsupportedModelError(
                "step, objective and surrogate are the paper's iterations on independent rows, and "
                "the rows of this model share a latent value. Use fit."
            )
        return self._either

    def __reduce__(self) -> tuple[Any, ...]:
        compiled = self._either
        recipe = partial(
            type(self),
            compiled.divergence,
            model=compiled.model,
            density=compiled.density,
            algorithm=compiled.algorithm,
            backend=compiled.backend,
            priors=compiled.priors,
            marginalize=compiled.marginalize,
        )
        # Plain pickle cannot take a pm.Model.
        return _unpickled, (cloudpickle.dumps(recipe),)

    def fit(
        self,
        data: Any = None,
        *,
        frequencies: Any = None,
        weights: Any = None,
        clusters: Any = None,
        initvals: Initvals = None,
        starts: int | str = "auto",
        draws: int = 1000,
        log_likelihood: bool = False,
        tol: float = 1e-8,
        maxiter: int = 1000,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> Result:
        """Minimise the divergence, and return the estimate with its uncertainty.

        Parameters
        ----------
        data : array_like, optional
            Any number of observations, one a row. By default, the model's current observed values.
            A dict or a DataFrame gives observed variables and ``pm.Data`` covariates by name.
            Covariates that it does not give keep the model's current values. The rows of a Dask
            DataFrame, or of a dict of Dask arrays, stay where they are.
        frequencies : array_like or str, optional
            How many times each value was seen, or the name of the column of `data` that says so.
        weights : array_like or str, optional
            Each row's sampling weight, or a column's name. Their scale does not matter.
        clusters : array_like or str, optional
            A label for each row, or a column's name. Rows with one label need not be independent.
            This changes the covariance, the tests and the bootstrap, and not the estimate.
        initvals : dict or list of dict, optional
            Starts of your own, as `pymc.sample` takes them. They count towards `starts`.
        starts : int or "auto"
            How many starts to try. With 1, `initvals` is the only start.
        draws : int
            How many draws from the normal approximation to put in ``posterior``.
        log_likelihood : bool
            Whether to add that group, for `arviz.loo`: the ordinary log-likelihood of each row,
            subject or step of a chain at each draw, with the latent values summed out.
        tol : float
            Stop when the step to the minimum is this short. The unit is one observation's
            standard error, so the estimate is within ``tol * sqrt(n)`` of its own.
        maxiter : int
            The most iterations for the winning start.
        random_seed : int or numpy.random.Generator, optional
            Seeds the random starts and the draws.
        progressbar : bool
            Whether to show a progress bar once the fit has taken a second.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses.

        Examples
        --------
        >>> fitter = dm.DMFit(model=model)
        >>> idata = fitter.fit([0, 1, 2, 8, 9, 10, 11], frequencies=[24, 12, 4, 7, 8, 8, 7])
        """
        options = FitOptions(
            initvals=initvals,
            starts=starts,
            draws=draws,
            log_likelihood=log_likelihood,
            tol=tol,
            maxiter=maxiter,
            random_seed=random_seed,
            progressbar=progressbar,
        )
        return fit_any(self._either, data, frequencies, options, weights, clusters)

    def step(self, point: Mapping[str, Any]) -> tuple[Point, list[dict[str, float]]]:
        """Take one iteration on the model's observed values. At a minimum, stay there.

        Parameters
        ----------
        point : dict
            Values keyed by the value variables' names, as in ``model.initial_point()``.

        Returns
        -------
        point : dict
            The next point.
        stats : list of dict
            One dict, with D at that point as ``objective``, and its ``gradient_norm``.

        Examples
        --------
        >>> point, [stats] = dm.DMFit(model=model).step(model.initial_point())
        """
        with self._compiled.in_use():
            objective = self._objective_near(point)
            at = self._evaluate(objective, point)
            if not at.value < np.inf:
                raise ValueError("The divergence is infinite at this point. Start from another.")
            lower = self._compiled.step(objective, Iterate(at))
        at = at if lower is None else lower.at
        stats = {"objective": at.value, "gradient_norm": float(np.linalg.norm(at.gradient))}
        return {**point, **self._compiled.parameters.unflatten(at.x)}, [stats]

    def objective(self, point: Mapping[str, Any]) -> float:
        """Return the divergence D between the model's observed values and the model at `point`.

        An automatic bandwidth, and the weights of rows, are held as a default fit leaves them.

        Examples
        --------
        >>> dm.DMFit(model=model).objective(model.initial_point()) > 0
        True
        """
        with self._compiled.in_use():
            objective = self._objective_near(point)
            return self._evaluate(objective, point).value

    def surrogate(self, point: Mapping[str, Any], given: Mapping[str, Any]) -> float:
        """Return Q(point | given), which is at least D(point), and equals it at `given`.

        Examples
        --------
        >>> fitter, start = dm.DMFit(model=model), model.initial_point()
        >>> point, _ = fitter.step(start)
        >>> fitter.surrogate(point, start) >= fitter.objective(point) - 1e-12
        True
        """
        with self._compiled.in_use():
            objective = self._objective_near(given)
            log_target = objective.log_target(self._evaluate(objective, given))
            return objective.surrogate(self._evaluate(objective, point).x, log_target).value

    def _objective_near(self, point: Mapping[str, Any]) -> Objective:
        """The objective on the model's observed values, scaled for steps from `point`."""
        x = self._compiled.parameters.flatten(point)
        return self._compiled.default_problem().checked_near(x)

    def _evaluate(self, objective: Objective, point: Mapping[str, Any]) -> Evaluation:
        at = objective.divergence(self._compiled.parameters.flatten(point))
        if np.isnan(at.log_joint).any():
            raise ValueError(
                f"The parameters of {self._compiled.mixture.name!r} are invalid at this point."
            )
        return at


def _unpickled(recipe: bytes) -> DMFit:
    fitter: DMFit = cloudpickle.loads(recipe)()
    return fitter


def fit(divergence: str | Divergence = "ned", **keywords: Any) -> Result:
    """Fit the model's mixture robustly: ``DMFit(divergence, ...).fit(...)`` in one call.

    Fitting an equal model again, on any data of the same length, reads and compiles nothing.

    Parameters
    ----------
    divergence : {"ned", "vned", "hellinger", "kl"} or Divergence
        What to minimise. ``"kl"`` is maximum likelihood; the other names resist outliers.
    **keywords
        Any keyword of `DMFit` or of `DMFit.fit`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Whichever the installed ArviZ uses.

    Examples
    --------
    >>> with pm.Model():
    ...     w = pm.Dirichlet("w", [1, 1])
    ...     lam = pm.Gamma("lam", 1, 0.1, shape=2)
    ...     _ = pm.Mixture("y", w, pm.Poisson.dist(lam), observed=counts)
    ...     idata = dm.fit()
    """
    asked = Keywords.of("fit", {"divergence": divergence, **keywords})
    compiled = asked.spec(pm.modelcontext(given_model(keywords.get("model")))).of_either_kind
    data, frequencies, weights, clusters = map(keywords.get, ("data", *BY_ROW))
    return fit_any(compiled, data, frequencies, asked.options, weights, clusters)
