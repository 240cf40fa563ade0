"""What a formula is made of: factors, and terms that are products of factors."""

from __future__ import annotations

from dataclasses import dataclass, field

from tablecombine.design.formula.tokens import Span, quoted


@dataclass(frozen=True)
class FormulaFactor:
    """One use of one variable: `age`, `smoking[never_vs_former]`, `poly(age, 3)` and so on."""

    kind: str  # its name in `terms.kinds.KINDS`
    variable: str
    uses_scores: bool = False  # whether it is a function of the variable's scores
    contrast: str = ""
    degrees: tuple[int, ...] = ()  # of poly, ascending
    size: int | None = None  # k of spline and smooth
    span: Span = field(default=(0, 0), compare=False)  # where the formula first has it

    @property
    def label(self) -> str:
        """Formula text that parses back to this factor."""
        name = quoted(self.variable)
        if self.kind == "name":
            return name
        if self.contrast:
            return f"{name}[{quoted(self.contrast)}]"
        if self.degrees:
            has_every_degree = self.degrees[-1] == len(self.degrees)
            return f"{self.kind}({name}, {self.degrees[-1] if has_every_degree else list(self.degrees)})"
        return f"{self.kind}({name})" if self.size is None else f"{self.kind}({name}, {self.size})"


@dataclass(frozen=True, eq=False)
class FormulaTerm:
    """A product of factors. Two terms with the same factors are equal, in whatever order."""

    factors: tuple[FormulaFactor, ...]

    @property
    def label(self) -> str:
        """Formula text that parses back to this term."""
        return ":".join(factor.label for factor in self.factors)

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables of its factors, each once."""
        return tuple(dict.fromkeys(factor.variable for factor in self.factors))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FormulaTerm) and set(self.factors) == set(other.factors)

    def __hash__(self) -> int:
        return hash(frozenset(self.factors))

    def __repr__(self) -> str:
        return f"FormulaTerm({self.label!r})"
