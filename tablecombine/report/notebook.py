"""How an analysis, a check and a fit show in a notebook."""

from typing import Any

from tablecombine.estimability.check import Check
from tablecombine.estimability.document import check_document
from tablecombine.fitting.fitted import Fitted
from tablecombine.report.summary import analysis_document, fit_document


def repr_html(shown: Any) -> str:
    if isinstance(shown, Fitted):
        return fit_document(shown).notebook()
    return (
        check_document(shown) if isinstance(shown, Check) else analysis_document(shown._request, shown.formula)
    ).notebook()
