"""GPyTorch's fixed noise, with a part that the training inputs share."""

from typing import Any

import torch
from torch import Tensor

from qfgp._gp.solver import padded
from qfgp._tensors.runtime import quiet_imports

with quiet_imports():
    from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
    from linear_operator.operators import DenseLinearOperator


class SharedNoiseLikelihood(FixedNoiseGaussianLikelihood):
    """Adds the covariance `shared` (..., n, n) to the noise of the first n training inputs.

    Where those only stand for the observations, `usual` (..., 1) is the noise of one.
    """

    shared: Tensor
    usual: Tensor | None

    def __init__(
        self, noise: Tensor, shared: Tensor, batch_shape: torch.Size, usual: Tensor | None
    ) -> None:
        super().__init__(noise, batch_shape=batch_shape)
        self.register_buffer("shared", shared)
        self.register_buffer("usual", usual)

    @property
    def noise(self) -> Tensor:
        """Each input's whole variance, which BoTorch takes a new observation's from."""
        own = self.noise_covar.noise
        if self.usual is not None:
            return self.usual.expand_as(own)
        return own + padded(self.shared, own.shape[-1]).diagonal(dim1=-2, dim2=-1)

    @noise.setter
    def noise(self, value: Tensor) -> None:
        self.noise_covar.initialize(noise=value - (self.noise - self.noise_covar.noise))

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        own = super()._shaped_noise_covar(base_shape, *params, **kwargs)
        if kwargs.get("noise") is not None:  # that of new points
            return own
        return DenseLinearOperator(padded(self.shared, own.shape[-1])) + own
