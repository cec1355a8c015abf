"""The command line, and the only package that imports Hydra.

The settings are checked and the table is read before torch is imported, so a mistake is answered
at once.
"""

from rcl_torch.cli.app import main, resolved
from rcl_torch.cli.values import CONF

__all__ = ["CONF", "main", "resolved"]

_resolved = resolved
