"""Heterogeneity, multiplicative rates, duplicate policies, lapses and mixed cohorts."""

import importlib
from typing import Any

# Each public name and its module, which is imported on first use. No name may also be a module's.
_MODULES = {
    "variance_factor": "heterogeneity.variance_factor",
    "pool_variance_factors": "heterogeneity.variance_factor",
    "rate_limits": "heterogeneity.variance_factor",
    "uniformity_tests": "heterogeneity.uniformity",
    "two_way_analysis": "heterogeneity.uniformity",
    "Duplicates": "duplicates.schemes",
    "variance_from_claims": "duplicates.sums",
    "variance_by_sums_assured": "duplicates.sums",
    "fit_pareto": "duplicates.pareto",
    "frequency_test": "duplicates.pareto",
    "mixed_cohort": "cohorts",
    "multiplicative_rates": "multiplicative",
    "lapse_model": "lapses.models",
}

__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
