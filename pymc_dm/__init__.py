"""Robust fits of PyMC models, by divergence minimisation.

It fits mixtures, regressions, latent classes, hidden Markov chains and random effects. Start with
`fit`, and read its result with `report`, `summary`, `outliers` and `predict`.

Everything that is not named here is private.
"""

from pymc_dm.analysis.bootstrap import bootstrap
from pymc_dm.analysis.contamination import contamination_curve
from pymc_dm.analysis.hypotheses import Verdict as Verdict
from pymc_dm.analysis.hypotheses import wald_test, wilks_test
from pymc_dm.analysis.influence import influence
from pymc_dm.analysis.mcmc.comparison import compare_to_mcmc
from pymc_dm.analysis.mcmc.sampling import sample
from pymc_dm.analysis.mcmc.starts import initvals
from pymc_dm.analysis.plots.curves import plot_contamination, plot_gdic, plot_influence
from pymc_dm.analysis.plots.fit import plot_fit
from pymc_dm.analysis.plots.method import plot_convergence, plot_raf
from pymc_dm.analysis.plots.pairs import plot_pairs
from pymc_dm.analysis.plots.residuals import plot_residuals
from pymc_dm.analysis.plots.rival import plot_rival
from pymc_dm.analysis.predict import predict
from pymc_dm.analysis.report import report
from pymc_dm.analysis.responsibilities import responsibilities
from pymc_dm.density.options import KDE, DiscreteKernel
from pymc_dm.distributions.compound import Compound
from pymc_dm.distributions.poisson_gamma import PoissonGamma
from pymc_dm.distributions.poisson_lognormal import PoissonLogNormal
from pymc_dm.divergences.base import Divergence
from pymc_dm.divergences.families import (
    KL,
    NED,
    VNED,
    BlendedHellinger,
    CressieRead,
    Hellinger,
    PowerDivergence,
)
from pymc_dm.errors import (
    AmbiguityWarning,
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InvalidDataError,
    MisfitWarning,
    UnsupportedModelError,
)
from pymc_dm.fitting.fitter import DMFit, fit
from pymc_dm.fitting.fitter import _unpickled as _unpickled
from pymc_dm.fitting.many import fit_many
from pymc_dm.fitting.segment import Segmentation as Segmentation
from pymc_dm.fitting.segment import segment
from pymc_dm.fitting.selection.select import select_components
from pymc_dm.pickles import publish as _publish
from pymc_dm.results.compare import compare
from pymc_dm.results.diagnostics import diagnostics
from pymc_dm.results.outliers import outliers
from pymc_dm.results.summary import summary
from pymc_dm.version import __version__

__all__ = [
    "KDE",
    "KL",
    "NED",
    "VNED",
    "AmbiguityWarning",
    "BlendedHellinger",
    "Compound",
    "ConvergenceWarning",
    "CressieRead",
    "DMFit",
    "DataWarning",
    "DiscreteKernel",
    "Divergence",
    "Hellinger",
    "IdentifiabilityWarning",
    "InvalidDataError",
    "MisfitWarning",
    "PoissonGamma",
    "PoissonLogNormal",
    "PowerDivergence",
    "UnsupportedModelError",
    "__version__",
    "bootstrap",
    "compare",
    "compare_to_mcmc",
    "contamination_curve",
    "diagnostics",
    "fit",
    "fit_many",
    "influence",
    "initvals",
    "outliers",
    "plot_contamination",
    "plot_convergence",
    "plot_fit",
    "plot_gdic",
    "plot_influence",
    "plot_pairs",
    "plot_raf",
    "plot_residuals",
    "plot_rival",
    "predict",
    "report",
    "responsibilities",
    "sample",
    "segment",
    "select_components",
    "summary",
    "wald_test",
    "wilks_test",
]


_publish(globals())
