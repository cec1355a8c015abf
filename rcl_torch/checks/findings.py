"""What a check says, and the register of all that a check can say."""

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


@dataclass(frozen=True)
class Code:
    """A kind of finding, as the manual lists it. Calling it makes a finding of that kind.

    Attributes:
        severity: "alarm", "warning", or "alarm or warning" where that depends on the study.
        meaning, remedy: A sentence or two each, in Markdown.
    """

    name: str
    severity: Literal["alarm", "warning", "alarm or warning"]
    meaning: str
    remedy: str

    def __call__(self, message: str, *, alarm: bool | None = None) -> Finding:
        """`alarm` says which it is, for a code that can be either."""
        alarm = self.severity == "alarm" if alarm is None else alarm
        return Finding(self.name, "alarm" if alarm else "warning", message)


REGISTER: dict[str, Code] = {}
"""The codes of the modules imported so far. `checks.catalog.codes` has them all."""


def declare(
    name: str,
    severity: Literal["alarm", "warning", "alarm or warning"],
    *,
    meaning: str,
    remedy: str,
) -> Code:
    """Register a code. Call this at the top of the module whose check raises it."""
    REGISTER[name] = Code(name, severity, meaning, remedy)
    return REGISTER[name]
