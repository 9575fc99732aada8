"""A BoTorch posterior from moments that a solver has already computed."""

from functools import cached_property

from torch import Tensor

from qfgp._tensors.runtime import quiet_imports

with quiet_imports():
    from botorch.posteriors import GPyTorchPosterior
    from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
    from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator


class SolvedPosterior(GPyTorchPosterior):
    """k independent normals. GPyTorch's distribution is built only for those who ask for it.

    Attributes:
        by_output: (..., k, q, q) each output's covariance between the q points.
    """

    def __init__(self, mean: Tensor, by_output: Tensor) -> None:
        self._mean, self.by_output = mean, by_output
        self._device, self._dtype = mean.device, mean.dtype
        self._is_mt = mean.shape[-1] > 1

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        if not self._is_mt:
            only = DenseLinearOperator(self.by_output[..., 0, :, :])
            return MultivariateNormal(self._mean[..., 0], only)
        blocks = BlockDiagLinearOperator(DenseLinearOperator(self.by_output))
        return MultitaskMultivariateNormal(self._mean, blocks, interleaved=False)

    @property
    def mean(self) -> Tensor:
        """(..., q, k)"""
        return self._mean

    @property
    def variance(self) -> Tensor:
        """(..., q, k)"""
        return self.by_output.diagonal(dim1=-2, dim2=-1).mT.clamp(min=0)
