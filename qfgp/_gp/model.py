"""The k coefficient GPs as one batched GPyTorch exact GP, which is also a BoTorch model."""

from typing import Any

import torch
from torch import Tensor

from qfgp._gp.kriging import Kriging
from qfgp._gp.likelihood import features
from qfgp._runtime import quiet_imports

with quiet_imports():
    import gpytorch
    from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
    from gpytorch import kernels

_SMOOTHNESS = {"matern52": 2.5, "matern32": 1.5}


def _logarithmic() -> gpytorch.constraints.Positive:
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


def _fill(parameter: Tensor, value: Tensor) -> None:
    parameter.data = value.reshape(parameter.shape).clone()


class LinearTrend(gpytorch.means.Mean):
    """A constant and d slopes for each GP; unlike `LinearMean`, it draws no random start."""

    def __init__(self, coefficients: Tensor) -> None:
        super().__init__()
        self.coefficients = torch.nn.Parameter(coefficients.clone())

    def forward(self, x: Tensor) -> Tensor:
        return (features(x) @ self.coefficients[..., None])[..., 0]


class CoefficientModel(BatchedMultiOutputGPyTorchModel, gpytorch.models.ExactGP):
    """k independent exact GPs over inputs in the user's units.

    Its modules have the batch shape `[k]` (none when k is 1, as BoTorch has it). `posterior` is
    stock BoTorch; `kriging` gives the same means and variances in chunks, much faster.
    """

    centre: Tensor
    span: Tensor
    train_inputs: tuple[Tensor, ...]
    train_targets: Tensor

    def __init__(self, fitted: Kriging) -> None:
        d = fitted.X.shape[1]
        self._set_dimensions(train_X=fitted.X, train_Y=fitted.y.T)
        batch = self._aug_batch_shape
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(
            torch.ones_like(fitted.noise).reshape(*batch, -1), batch_shape=batch
        )
        # Set after construction, which would floor the noise at 1e-6.
        likelihood.noise_covar.noise = fitted.noise.reshape(*batch, -1)
        inputs, targets = fitted.X.expand(*batch, -1, -1), fitted.y.reshape(*batch, -1)
        gpytorch.models.ExactGP.__init__(self, inputs, targets, likelihood)
        self.kernel_name = fitted.kernel
        self.register_buffer("centre", fitted.centre)
        self.register_buffer("span", fitted.span)
        self.mean_module = LinearTrend(fitted.trend.reshape(*batch, -1))

        factors = [self._factor(j, batch) for j in range(d)]
        for factor, lengthscale in zip(factors, fitted.lengthscale.T, strict=True):
            _fill(factor.raw_lengthscale, lengthscale.log())
        self.covar_module = kernels.ScaleKernel(
            kernels.ProductKernel(*factors),
            batch_shape=batch,
            outputscale_constraint=_logarithmic(),
        )
        _fill(self.covar_module.raw_outputscale, fitted.signal.log())
        self.trend_module = kernels.LinearKernel(
            ard_num_dims=d + 1, batch_shape=batch, variance_constraint=_logarithmic()
        )
        _fill(self.trend_module.raw_variance, fitted.trend_variance.clamp(min=1e-300).log())
        self.to(fitted.X.device)
        self.eval()
        self._kriging, self._stamp = fitted, self._values()

    def _factor(self, column: int, batch: torch.Size) -> kernels.Kernel:
        options: dict[str, Any] = {
            "batch_shape": batch,
            "active_dims": (column,),
            "lengthscale_constraint": _logarithmic(),
        }
        if self.kernel_name == "rbf":
            return kernels.RBFKernel(**options)
        return kernels.MaternKernel(nu=_SMOOTHNESS[self.kernel_name], **options)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        u = (x - self.centre) / self.span
        covariance = self.covar_module(u) + self.trend_module(features(u))
        return gpytorch.distributions.MultivariateNormal(self.mean_module(u), covariance)

    def _values(self) -> Tensor:
        # GPyTorch's setters write through `.data`, which leaves a tensor's version as it was.
        data = (*self.train_inputs, self.train_targets, self.likelihood.noise_covar.noise)
        return torch.cat([tensor.detach().flatten() for tensor in (*self.parameters(), *data)])

    @property
    def kriging(self) -> Kriging:
        """The fast path, read again from the modules whenever their values have changed."""
        stamp = self._values()
        if stamp.device != self._stamp.device or not torch.equal(stamp, self._stamp):
            self._kriging, self._stamp = self._read_modules(), stamp
        return self._kriging

    @torch.no_grad()
    def _read_modules(self) -> Kriging:
        k, d = self.num_outputs, len(self.centre)
        factors = self.covar_module.base_kernel.kernels
        return Kriging(
            kernel=self.kernel_name,
            centre=self.centre,
            span=self.span,
            X=self.train_inputs[0].reshape(k, -1, d)[0],
            y=self.train_targets.reshape(k, -1),
            noise=self.likelihood.noise_covar.noise.reshape(k, -1),
            lengthscale=torch.stack([factor.lengthscale.reshape(k) for factor in factors], 1),
            signal=self.covar_module.outputscale.reshape(k),
            trend=self.mean_module.coefficients.detach().reshape(k, -1).clone(),
            trend_variance=self.trend_module.variance.reshape(k, -1),
        )
