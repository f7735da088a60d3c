"""Keeps pickles readable whichever module a name lives in."""

import sys
from types import ModuleType
from typing import Any

# Where the first release kept each name that has since moved, and so where its pickles look.
_OLD_PATHS = {
    "fitting": "DMFit _unpickled fit",
    "image": "Segmentation segment",
    "many": "fit_many",
    "summaries": "summary",
    "inference.comparison": "compare",
    "inference.contamination": "contamination_curve",
    "inference.diagnosis": "diagnostics",
    "inference.hypotheses": "Verdict wald_test wilks_test",
    "inference.influence": "influence",
    "inference.observations": "outliers responsibilities",
    "inference.resampling": "bootstrap",
    "inference.selection": "select_components",
    "mcmc.comparison": "compare_to_mcmc",
    "mcmc.sampling": "sample",
    "mcmc.starts": "initvals",
    "plots.curves": "plot_contamination plot_gdic plot_influence",
    "plots.fit": "plot_fit",
    "plots.method": "plot_convergence plot_raf",
    "plots.residuals": "plot_residuals",
}


def publish(names: dict[str, Any]) -> None:
    """Make the package's names pickle as `pymc_dm.name`, and answer at their old paths too."""
    for each in names.values():
        if callable(each) and each is not publish:
            each.__module__ = "pymc_dm"
    for path, moved in _OLD_PATHS.items():
        vars(_module(f"pymc_dm.{path}")).update({name: names[name] for name in moved.split()})


def _module(name: str) -> ModuleType:
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]
