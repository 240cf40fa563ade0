"""Why a term fails, in words.

The null space says which terms it is aliased with. The reasons are facts about what the sources report and cover,
looked for in the term's own variables first, and then in those of the terms that it is aliased with.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from tablecombine.design.terms.base import Term
from tablecombine.design.terms.coding import INTERCEPT
from tablecombine.engine.arrays.axes import refines
from tablecombine.estimability.aliasing import Aliasing
from tablecombine.model.model import CURVATURE, NOT_ESTIMABLE
from tablecombine.model.source_coverage import MOST_COMBINATIONS, Coverage, tabulated_by
from tablecombine.template.declared import STUDY

_NO_COMPARISON = "no comparison of rows isolates it"


def joined(items: Iterable[object], word: str = "and", most: int = 4) -> str:
    """As in a sentence: `a, b and c`."""
    texts = [str(item) for item in items]
    if len(texts) > most:
        texts = [*texts[: most - 1], f"{len(texts) - most + 1:,} others"]
    return f" {word} ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def _variables(term: Term) -> list[str]:
    return list(dict.fromkeys(part.variable for part in term.parts))


def _label(term: Term) -> str:
    return "the intercept" if term.name == INTERCEPT else term.name


class Explainer:
    def __init__(self, aliasing: Aliasing, coverage: Coverage) -> None:
        self.aliasing, self.coverage = aliasing, coverage
        self.model, self.layout = aliasing.model, aliasing.model.layout

    def explanation(self, term: Term) -> str:
        """Empty if all of the term's columns are estimable."""
        model, aliasing = self.model, self.aliasing
        own = np.zeros(len(model.status), dtype=bool)
        own[model.design.spans[term.name]] = True
        failing, sentences, said = own & aliasing.failing, [], ""
        if (chosen := failing & aliasing.hopeless).any():
            sentences.append(self._in_formula(term, chosen))
        if (chosen := failing & ~aliasing.hopeless & (model.status == NOT_ESTIMABLE)).any():
            everywhere = self._partners(term, aliasing.at_generic.partners(chosen))
            partners = self._partners(term, aliasing.at_flat.partners(chosen)) or everywhere
            named = self._named(term, partners, more=bool(set(everywhere) - set(partners)))
            verdict = f"cannot be told apart from {named}" if partners else "cannot be seen"
            said = self._reason(term, partners, chosen)
            sentences.append(f"{self._subject(term, chosen)} {verdict}: {said}.")
        if (chosen := failing & (model.status == CURVATURE)).any():
            partners = self._partners(term, aliasing.at_flat.partners(chosen))
            verdict = f"can be told apart from {self._named(term, partners)}" if partners else "can be seen"
            reason = self._reason(term, partners, chosen)
            ending = ", for the same reason" if reason == said else f": {reason}"
            sentences.append(f"{self._subject(term, chosen)} {verdict} only by the bend of exp() in a sum{ending}.")
        if (chosen := own & model.penalised & ~model.ranks.flat_kept).any():
            subject = self._subject(term, chosen)
            sentences.append(f"{subject} would be aliased or fragile without the prior or penalty.")
        return " ".join(sentences)

    def _subject(self, term: Term, chosen: np.ndarray) -> str:
        count = int(chosen.sum())
        if count == len(term.columns):
            return term.name
        if count == 1:
            return self.model.design.columns[int(chosen.argmax())]
        return f"{count:,} of the {len(term.columns):,} columns of {term.name}"

    def _partners(self, term: Term, columns: np.ndarray) -> list[Term]:
        """The terms that have these columns, without any that is a margin of another of them."""
        design = self.model.design
        found = [other for other in design.terms if columns[design.spans[other.name]].any()]
        others = [set(_variables(other)) for other in found if other is not term]
        return [one for one in found if not any(set(_variables(one)) < other for other in others)]

    def _named(self, term: Term, partners: Sequence[Term], more: bool = False) -> str:
        others = [_label(other) for other in partners if other is not term]
        return joined([*others, *["the rest of the term"] * (term in partners), *["other terms"] * more])

    def _in_formula(self, term: Term, chosen: np.ndarray) -> str:
        subject, design = self._subject(term, chosen), self.model.design
        partners = self._partners(term, self.aliasing.in_formula.partners(chosen))
        if not partners:
            return f"{subject} cannot be seen: no possible cell has such an effect."
        axes = dict(zip(design.terms, design.term_axes, strict=True))
        reason = "it is a linear combination of those columns in every possible cell"
        if [other.name for other in partners] == [INTERCEPT]:
            reason = "it is the same in every possible cell"
        attributes = self.layout.template.attributes
        for other in partners:
            fine, coarse = _variables(other), _variables(term)
            if len(fine) == len(coarse) == 1 and other is not term and len(axes[other]) == 1:
                if fine == coarse:
                    reason = f"both are functions of {fine[0]}, and they overlap"
                elif fine[0] in self.layout.template.dimensions and refines(attributes[fine[0]].axes, axes[term]):
                    reason = f"each {fine[0]} has just one {coarse[0]}"
                elif coarse[0] in self.layout.template.dimensions and refines(attributes[coarse[0]].axes, axes[other]):
                    reason = f"each {coarse[0]} has just one {fine[0]}"
        return f"{subject} cannot be told apart from {self._named(term, partners)}: {reason}."

    def _reason(self, term: Term, partners: Sequence[Term], chosen: np.ndarray) -> str:
        layout, design = self.layout, self.model.design
        varying = {axis.dim for axis in design.term_axes[design.terms.index(term)]}
        attributes, over = layout.template.attributes, joined(layout.outcome, "or")
        blind = [
            source
            for source in layout.sources
            if source.input.outcome
            and not any(axis.dim in varying for name in source.input.outcome for axis in attributes[name].axes)
        ]
        if len(blind) == len(layout.sources):
            return f"it does not vary with {over}, over which every source fixed its totals"
        if blind:
            others = Coverage(layout, [source for source in layout.sources if source not in blind])
            rest = _Facts(others).first(term, partners) or _NO_COMPARISON
            names = joined(source.name for source in blind)
            return f"it does not vary with {over}, over which {names} fixed the totals; and among the others, {rest}"
        whole = [p for p in term.parts if p.variable in layout.outcome and p.matrix.shape[0] == p.matrix.shape[1]]
        if whole and layout.measure == "share":
            return f"it has an effect for every level of {over}, and fixed totals show only their differences"
        if facts := _Facts(self.coverage).first(term, partners):
            return facts
        rows = sum(len(source.rows) - source.likelihood.n_totals for source in layout.sources)
        if rows <= self.model.ranks.flat_kept[: int(np.flatnonzero(chosen)[-1])].sum():
            return f"the tables have only {rows:,} free counts, and earlier columns use them all"
        return _NO_COMPARISON


class _Facts:
    """What some sources lack."""

    def __init__(self, coverage: Coverage) -> None:
        self.coverage, self.layout = coverage, coverage.layout

    def _names(self, terms: Iterable[Term]) -> list[str]:
        template = self.layout.template
        names = (name for term in terms for variable in _variables(term) for name in tabulated_by(template, variable))
        return [name for name in dict.fromkeys(names) if self.coverage.count(name) > 1]

    def first(self, term: Term, partners: Sequence[Term]) -> str | None:
        """The facts nearest to the term, if there are any."""
        own = self._names([term])
        searches = (
            self._about(own),
            self._apart(own, partners),
            self._implied(self._names([term, *partners])),
            (fact for other in partners for fact in self._about(self._names([other]))),
            self._about(self._names([term, *partners])),
        )
        for search in searches:
            if facts := list(dict.fromkeys(search)):
                return "; ".join(facts[:3])
        return None

    def _implied(self, names: Sequence[str]) -> Iterator[str]:
        if found := self.coverage.implied(names):
            yield f"in every row, {found[0]} follows from {joined(found[1])}"

    def _about(self, names: Sequence[str]) -> Iterator[str]:
        """Facts about one term's variables: singly, and if there are none, together."""
        plain = [name for name in names if name != STUDY]
        facts = [fact for name in plain for fact in self._about_one(name)]
        if STUDY in names:
            present = {source.study for source in self.coverage.sources}
            if absent := [study for study in self.layout.studies if study not in present]:
                facts.append(f"no table has counts for study {joined(absent, 'or')}")
        yield from facts or self._together(plain, STUDY in names)

    def _levels(self, name: str, mask: np.ndarray, word: str) -> str:
        levels = self.layout.template.attributes[name].levels
        return joined((levels[i] for i in np.flatnonzero(mask)), word)

    def _about_one(self, name: str) -> Iterator[str]:
        views = self.coverage.views(name)
        reporting = [view for view in views if view.reported]
        covered = self.coverage.combinations([name])
        if not covered.all():
            yield f"no source covers {name} = {self._levels(name, ~covered, 'or')}"
        if not reporting:
            yield f"no source reports {name}"
            return
        sources = joined(view.source.name for view in reporting)
        who = f"{'only ' * (len(reporting) < len(views))}{sources} report{'s' * (len(reporting) == 1)} {name}"
        alone = np.any([view.alone for view in reporting], axis=0)
        if not any(view.varies for view in reporting):
            what = "level" if all(view.covered.sum() == 1 for view in reporting) else "group of levels"
            which = f" ({self._levels(name, reporting[0].covered, 'and')})" if len(reporting) == 1 else " each"
            yield f"{who}, and only at one {what}{which}"
        elif (pooled := covered & ~alone).any():
            if not alone.any():
                yield f"every source that reports {name} pools its levels"
            else:
                yield f"no source shows {name} = {self._levels(name, pooled, 'or')} apart from other levels"

    def _together(self, names: Sequence[str], by_study: bool) -> Iterator[str]:
        if not names:
            return
        views = list(zip(*(self.coverage.views(name) for name in names), strict=True))
        crossing = [own for own in views if all(view.varies for view in own)]
        what = " × ".join(names)
        if not crossing:
            yield f"no source is classified by {what}"
            return
        studies = dict.fromkeys(own[0].source.study for own in crossing)
        if by_study and (lacking := [study for study in self.layout.studies if study not in studies]):
            yield f"no table of study {joined(lacking, 'or')} is classified by {what}"
        for position, name in enumerate(names):
            for study in studies if by_study else [None] if len(names) > 1 else []:
                alone = np.any([own[position].alone for own in crossing if study in (None, own[0].source.study)], 0)
                if not alone.all():
                    where = f"of study {study} by {what}" if by_study else f"by {what}"
                    yield f"no table {where} has rows for {name} = {self._levels(name, ~alone, 'or')} alone"
        if len(names) > 1 and math.prod(map(self.coverage.count, names)) <= MOST_COMBINATIONS:
            missing, who = np.argwhere(~self.coverage.combinations(names)), "source"
            if not len(missing):
                classified = Coverage(self.layout, [own[0].source for own in crossing])
                missing, who = np.argwhere(~classified.combinations(names)), f"table by {what}"
            if len(missing):
                attributes = self.layout.template.attributes
                first = " with ".join(
                    f"{n} = {attributes[n].levels[i]}" for n, i in zip(names, missing[0], strict=True)
                )
                more = f", or {len(missing) - 1:,} more of their combinations" if len(missing) > 1 else ""
                yield f"no {who} covers {first}{more}"

    def _apart(self, own: Sequence[str], partners: Sequence[Term]) -> Iterator[str]:
        """A disconnected design: the levels of two variables fall into groups that never meet."""
        from scipy.sparse.csgraph import connected_components

        ignored = {STUDY, *self.layout.outcome}
        names = [name for name in own if name not in ignored]
        if len(names) != 1:
            return
        (name,) = names
        for other in (other for other in self._names(partners) if other not in (name, *ignored)):
            if self.coverage.count(name) * self.coverage.count(other) > MOST_COMBINATIONS:
                continue
            meeting = self.coverage.combinations([name, other])
            graph = sparse.csr_array(meeting)
            labels = connected_components(sparse.block_array([[None, graph], [graph.T, None]]), directed=False)[1]
            if len(groups := np.unique(labels[: len(meeting)][meeting.any(axis=1)])) > 1:
                last = labels == groups[-1]
                yield (
                    f"the rows fall into {len(groups):,} groups that share no {name} and no {other}, and one has just "
                    f"{name} = {self._levels(name, last[: len(meeting)], 'or')} with "
                    f"{other} = {self._levels(other, last[len(meeting) :], 'or')}"
                )
