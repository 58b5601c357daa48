"""The kinds of decision that a study can make, with one module for each.

To add one, subclass `DiscreteControl` or `PowerControl`, and pass an instance to `register`.
"""

from dssopf.controls.base import DiscreteControl, Edit, PowerControl
from dssopf.controls.registry import register

__all__ = ["DiscreteControl", "Edit", "PowerControl", "register"]
