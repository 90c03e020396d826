"""From a set of plants to certified gains. The only part of the library that needs a solver."""

from controllers.synthesis.procedure import check_design, synthesize

__all__ = ["check_design", "synthesize"]
