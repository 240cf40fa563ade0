"""A fit under linear constraints, as users see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

from tablecombine.api.conventions import ConventionalNames
from tablecombine.api.fit import Fit
from tablecombine.errors import InputError
from tablecombine.fitting.fitted import SCALARS
from tablecombine.inference.constraints import FIGURES, Constrained
from tablecombine.model.hypothesis_parser import Hypothesis, parts
from tablecombine.model.restricted import Constraints

# These see the coefficients only through the cells' values, which are right under constraints.
_SHARED = (*FIGURES, "predict", "predict_array", "ratio", "residuals", "life_table", "simulate", "_dispersion_df")


class ConstrainedFit(Constrained, ConventionalNames):
    """Made by `Fit.constrain`. It has a fit's coefficients, figures, predictions, ratios, residuals and life tables.

    It cannot be saved, tested or profiled.

    Examples
    --------
    >>> tc.example("regional-mortality").fit("sex + age").constrain("sex").coefficients["status"][1]
    'fixed'
    """

    def __init__(self, original: Fit, hypothesis: Hypothesis, inner: Fit, constraints: Constraints) -> None:
        super().__init__(original, hypothesis, inner, constraints)
        self._original, self._parts = original, parts(hypothesis)

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED:
            return getattr(self._inner, name)
        if not name.startswith("_") and callable(getattr(Fit, name, None)):
            return _refusal(name)
        return super().__getattr__(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_SHARED]

    def constrain(self, hypothesis: Hypothesis) -> ConstrainedFit:
        """With the constraints of `hypothesis` too."""
        return self._original.constrain([*self._parts, *parts(hypothesis)])

    def to_dict(self) -> dict[str, Any]:
        """The figures, constraints, coefficients, sources, warnings and notes, ready for JSON."""
        from tablecombine.display.json import plain

        names = (*SCALARS, "constraints", "coefficients", "sources", "warnings", "notes")
        return dict(plain({name: getattr(self, name) for name in names}))


def _refusal(name: str) -> Callable[..., NoReturn]:
    def refuse(*args: object, **options: object) -> NoReturn:
        raise InputError(
            f"`{name}` is not available for a fit under constraints. Test the constraints with `test` on the original "
            "fit, or write the smaller model as a formula, with a lookup to merge levels."
        )

    return refuse
