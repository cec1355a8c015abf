"""What a check says."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One thing that the reader of a study should know.

    Attributes:
        code: Names the kind of finding, and is the same in every release. Programs test this.
        severity: An "alarm" is a reason not to act on the estimate; a "warning" is a lesser one.
        message: The value, the consequence and the remedy. Its wording may change.
    """

    code: str
    severity: Literal["alarm", "warning"]
    message: str
