"""Analyses under a stated plan, so that a small one takes the path of a large one."""

from dataclasses import replace

from tablecombine.engine.objective.cost import Plan


def planned(analysis, **choices):
    """The same analysis, whose models all have this plan."""
    model = analysis.builder.model
    analysis._model = analysis.builder.model = lambda *a, **k: replace(model(*a, **k), plan=Plan(**choices))
    return analysis
