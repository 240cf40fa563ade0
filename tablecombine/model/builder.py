"""From tables not yet read, and any formula, to a `Model`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from tablecombine.design.formula.formula import Formula, fault, parse
from tablecombine.design.terms.coding import CODINGS
from tablecombine.errors import InputError, suggest
from tablecombine.model.model import BY_SOURCE, ESTIMATE, Model
from tablecombine.model.priors import checked_priors
from tablecombine.tables.read import release_memory
from tablecombine.template.declared import is_number
from tablecombine.template.layout import Layout, lay_out
from tablecombine.template.request import Request, UnknownName

DEFAULT = "auto()"


class ModelBuilder:
    """Holds an analysis's defaults. It reads the tables again only for a formula that names other dimensions."""

    def __init__(
        self,
        request: Request,
        formula: str | None,
        coding: str,
        dispersion: float | str,
        priors: Sequence[Mapping[str, Any]],
        guess: Callable[[Request], Request] | None = None,
    ) -> None:
        """`guess` finds the dimensions for `auto()`, where none is declared."""
        self._guess = guess and cache(guess)
        self.request, self.formula = request, formula
        self.coding, self.dispersion = checked_coding(coding), checked_dispersion(dispersion)
        self.priors = checked_priors(priors)
        self._read_for: object = None
        self._layouts: dict[bool, Layout] = {}

    def model(
        self,
        formula: str | None = None,
        coding: str | None = None,
        dispersion: float | str | None = None,
        planning: bool = False,
    ) -> Model:
        """With the defaults for what is not given. If `planning`, a source need not have counts."""
        parsed = parse(formula or self.formula or DEFAULT)
        return Model(
            self.layout(parsed, planning),
            parsed,
            self.coding if coding is None else checked_coding(coding),
            self.dispersion if dispersion is None else checked_dispersion(dispersion),
            self.priors,
        )

    def layout(self, formula: Formula, planning: bool = False) -> Layout:
        """On the dimensions that are declared, or named by the analysis's own formula or by this one."""
        formulas = [parse(self.formula), formula] if self.formula else [formula]
        named = list(dict.fromkeys(name for each in formulas for name in each.names))
        scored = [name for each in formulas for name in each.scored_names]
        self._check_response(formula)
        request = self.request
        if self._guess and not request.settings.dimensions and any(each.auto == () for each in formulas):
            request = self._guess(request)
        key = (named, sorted(set(scored)))
        undeclared = [[name for name in part if name not in request.settings.dimensions] for part in key]
        countless = planning and any(source.count is None for source in request.sources)
        if self._read_for != (request, undeclared, countless):
            try:
                self._inputs = request.read(named, scored, countless)
            except UnknownName as unknown:
                culprit = formula if unknown.name in formula.names else formulas[0]
                raise fault(culprit, unknown.name, str(unknown)) from None
            release_memory()
            self._read_for, self._layouts = (request, undeclared, countless), {}
        planning = planning and any(np.isnan(source.table.count).all() for source in self._inputs.sources)
        if planning not in self._layouts:
            self._layouts[planning] = lay_out(self._inputs, planning)
        return self._layouts[planning]

    def _check_response(self, formula: Formula) -> None:
        counts = [source.count for source in self.request.sources if isinstance(source.count, str)]
        if formula.response is not None and counts and formula.response not in counts:
            message = f"{formula.response!r} is not the count of any source.{suggest(formula.response, counts)}"
            raise fault(formula, formula.response, message)


def checked_coding(coding: str) -> str:
    if coding not in CODINGS:
        raise InputError(f"[model] coding: {coding!r} is not a coding.{suggest(str(coding), CODINGS)}")
    return coding


def checked_dispersion(dispersion: Any) -> float | str:
    if dispersion in (ESTIMATE, BY_SOURCE):
        return str(dispersion)
    if not is_number(dispersion) or dispersion <= 0:
        raise InputError(
            f'[model] dispersion must be a positive number, "{ESTIMATE}" or "{BY_SOURCE}", not {dispersion!r}.'
        )
    return float(dispersion)
