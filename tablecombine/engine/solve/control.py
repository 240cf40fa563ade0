"""When a fit stops."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Control:
    max_iterations: int = 500  # of one climb
    decrement: float = 1e-11  # Newton's, g' H⁻¹ g, below which a climb has converged
    reused_decrement: float = 1e-7  # the same where a factor is reused, since the last step squares it
    tuning_rounds: int = 200
    dispersion: float = 1e-6  # the relative change below which it has settled
    design_effect: float = 1e-5  # likewise


USUAL = Control()
