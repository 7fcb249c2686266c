"""The Halpern core. It anchors a map T; every solver in the package supplies a T.

Only the tolerance schedules are public.
"""

from drotorch.halpern.tolerances import PowerTolerance, SqrtTolerance

__all__ = ["PowerTolerance", "SqrtTolerance"]
