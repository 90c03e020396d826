"""The margins that hold for several loops at once."""

import dataclasses
from collections.abc import Sequence

from controllers.certificate.claim import Margins

__all__ = ["least_margins"]


def least_margins(first: Margins, others: Sequence[Margins]) -> Margins:
    """`first`, with no more timing to spare than any of the `others` has."""
    every = (first, *others)
    return dataclasses.replace(
        first,
        lowest_rate_hz=max(each.lowest_rate_hz for each in every),
        delay_margin_s=min(each.delay_margin_s for each in every),
        beta=min(each.beta for each in every),
        missed_ticks=min(each.missed_ticks for each in every),
    )
