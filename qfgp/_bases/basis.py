"""What every basis gives: curves ≈ centre + coefficients @ functions."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Basis:
    """k functions on L levels, and the coefficients of the n curves they were built from."""

    centre: Tensor  # (L,)
    functions: Tensor  # (k, L)
    projector: Tensor  # (k, L): least-squares coefficients are (curve - centre) @ projector.T
    coefficients: Tensor  # (n, k)
