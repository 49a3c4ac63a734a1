"""Why the domain gate refused a spectrum or a sample."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from assayline.chemometrics.axes import Span

FindingCode = Literal["no_signal", "flat", "saturated", "unlike_product", "out_of_range", "replicates_disagree"]


@dataclass(frozen=True)
class Finding:
    """`wavelengths` are the stretches of the axis to blame. `replicate` counts from 1; null means the sample."""

    code: FindingCode
    message: str
    wavelengths: list[Span] = field(default_factory=list)
    replicate: int | None = None


class Reading(NamedTuple):
    """What a model makes of one spectrum. The numbers are null where the spectrum gives none."""

    predicted: float | None
    t2: float | None = None
    q: float | None = None
    finding: Finding | None = None
