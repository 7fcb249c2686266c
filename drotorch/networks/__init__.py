"""Networks whose proof by `certify` is tight."""

from drotorch.networks.orthogonal import OrthogonalMLP

__all__ = ["OrthogonalMLP"]
