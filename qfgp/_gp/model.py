"""The k coefficient GPs as one batched GPyTorch exact GP, which is also a BoTorch model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor

from qfgp._gp.coordinates import Coordinates
from qfgp._gp.noise import SharedNoiseLikelihood
from qfgp._gp.posterior import SolvedPosterior
from qfgp._gp.solver import Pairs, Parts, Solver, padded
from qfgp._gp.stock import GIVEN, Stacked, StockSolver, move_priors, parameters_of, with_parameters
from qfgp._gp.tuned import TunedSolver
from qfgp._tensors.runtime import outside_inference, quiet_imports

with quiet_imports():
    import gpytorch
    from botorch import settings as botorch_settings
    from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
    from botorch.models.model import FantasizeMixin
    from gpytorch import kernels
    from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
    from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy

_SMOOTHNESS = {"matern52": 2.5, "matern32": 1.5}


def _logarithmic() -> gpytorch.constraints.Positive:
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


def _fill(parameter: Tensor, value: Tensor) -> None:
    parameter.data = value.reshape(parameter.shape).clone()


def _usual_noise(solver: Solver, batch: torch.Size) -> Tensor | None:
    return None if solver.runs is None else solver.runs.noise.mean(1).reshape(*batch, 1)


def _parameters(module: torch.nn.Module) -> list[Tensor]:
    """As `module.parameters()`, which builds every name and is asked too often for that."""
    found: list[Tensor] = [one for one in module._parameters.values() if one is not None]
    for child in module._modules.values():
        found += _parameters(child) if child is not None else ()
    return found


@contextmanager
def _exactly() -> Iterator[None]:
    """Stock GPyTorch with Cholesky factors at any size, and no floor under the noise."""
    settings = gpytorch.settings
    with settings.fast_computations(False, False, False), settings.min_fixed_noise(0, 0, 0):
        yield


class _FantasyStrategy(DefaultPredictionStrategy):
    """GPyTorch drops a batch dimension of size one from the means of multi-output fantasies."""

    def exact_predictive_mean(self, test_mean: Tensor, test_train_covar: Any) -> Tensor:
        return (test_train_covar @ self.mean_cache[..., None])[..., 0] + test_mean


class LinearTrend(gpytorch.means.Mean):
    """Weights of the regressors for each GP; unlike `LinearMean`, it draws no random start."""

    def __init__(self, coefficients: Tensor) -> None:
        super().__init__()
        self.coefficients = torch.nn.Parameter(coefficients.clone())

    def forward(self, x: Tensor) -> Tensor:
        return (x @ self.coefficients[..., None])[..., 0]


class CategoryKernel(kernels.Kernel):
    """A kernel of distance, with all different categories one unit apart."""

    def __init__(self, base: kernels.Kernel, column: int) -> None:
        super().__init__(batch_shape=base.batch_shape, active_dims=(column,))
        self.base_kernel = base

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Tensor:
        gaps = (x1 - x2.mT).abs().clamp(max=1)
        column = gaps.flatten(-2)[..., None]
        found = self.base_kernel(column, torch.zeros_like(column[..., :1, :])).to_dense()
        found = found[..., 0].unflatten(-1, gaps.shape[-2:])
        return found.diagonal(dim1=-2, dim2=-1) if diag else found


class CoefficientModel(BatchedMultiOutputGPyTorchModel, gpytorch.models.ExactGP, FantasizeMixin):
    """k independent exact GPs over inputs in the user's units.

    Its modules hold the data and the hyperparameters, with the batch shape `[k]` (none when k is
    1, as BoTorch has it). A `Solver` read from them answers all questions, in float64 and in
    chunks, and is read again whenever they have changed. Calling the model is stock GPyTorch.
    Of many inputs, its training data are a summary on fewer, with a correlated noise.
    """

    train_inputs: tuple[Tensor, ...]
    train_targets: Tensor

    @outside_inference
    def __init__(self, solver: Solver, like: "CoefficientModel | None" = None) -> None:
        """`like` has the same hyperparameters, and lends its modules, which are slow to build."""
        self._set_dimensions(train_X=solver.X, train_Y=solver.y.T)
        batch = self._aug_batch_shape
        noise = solver.noise.reshape(*batch, -1).clone()
        with _exactly():
            if solver.shared is None:
                likelihood = FixedNoiseGaussianLikelihood(noise, batch_shape=batch)
            else:
                shared = solver.shared.reshape(*noise.shape, -1).clone()
                likelihood = SharedNoiseLikelihood(
                    noise, shared, batch, _usual_noise(solver, batch)
                )
        inputs, targets = solver.X.clone().expand(*batch, -1, -1), solver.y.reshape(*batch, -1)
        gpytorch.models.ExactGP.__init__(self, inputs, targets.clone(), likelihood)
        self.coordinates: Coordinates = solver.coordinates
        if like is None:
            self._build(solver)
        else:
            for name in ("kernel_name", "mean_module", "covar_module", "trend_module"):
                setattr(self, name, getattr(like, name))
        self.to(solver.X.device)
        self.eval()
        self._solver: Solver = solver
        self._stamp = self._values()

    def _build(self, solver: Solver) -> None:
        batch = self._aug_batch_shape
        self.mean_module = LinearTrend(solver.trend.reshape(*batch, -1))
        if isinstance(solver, TunedSolver):
            self.kernel_name, smooth = solver.kernel, self._product(solver)
        else:
            assert isinstance(solver, StockSolver)
            device = solver.X.device
            own = [with_parameters(one, None, device).requires_grad_() for one in solver.kernels]
            self.kernel_name, smooth = GIVEN, Stacked(own) if batch else own[0]
        self.covar_module = kernels.ScaleKernel(
            smooth, batch_shape=batch, outputscale_constraint=_logarithmic()
        )
        _fill(self.covar_module.raw_outputscale, solver.signal.log())
        self.trend_module = kernels.LinearKernel(
            ard_num_dims=solver.trend.shape[1],
            batch_shape=batch,
            variance_constraint=_logarithmic(),
        )
        _fill(self.trend_module.raw_variance, solver.trend_variance.clamp(min=1e-300).log())

    def _product(self, solver: TunedSolver) -> kernels.Kernel:
        factors = []
        for j, categorical in enumerate(self.coordinates.layout.categorical):
            options: dict[str, Any] = {
                "batch_shape": self._aug_batch_shape,
                "active_dims": None if categorical else (j,),
                "lengthscale_constraint": _logarithmic(),
            }
            if solver.kernel == "rbf":
                factor = kernels.RBFKernel(**options)
            else:
                factor = kernels.MaternKernel(nu=_SMOOTHNESS[solver.kernel], **options)
            _fill(factor.raw_lengthscale, solver.lengthscale[:, j].log())
            factors.append(CategoryKernel(factor, j) if categorical else factor)
        return kernels.ProductKernel(*factors)

    # GPyTorch and BoTorch

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        u = self.coordinates.scale(x).to(x.dtype)
        regressors = self.coordinates.layout.regressors(u)
        smooth = self.covar_module(x if self.kernel_name == GIVEN else u)
        covariance = smooth + self.trend_module(regressors)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(regressors), covariance)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """The coefficients at `batch × q × d` points.

        Fantasy models, and gradients through the training data, are left to stock GPyTorch.
        """
        if self.batch_shape or botorch_settings.propagate_grads.on():
            with _exactly():
                return super().posterior(X, output_indices, observation_noise, posterior_transform)
        if self.training:
            self.eval()
        solver, points = self.solver, X[:, None] if X.ndim == 1 else X
        *batch, q, d = points.shape
        mean, covariance = solver.joint(points.reshape(-1, q, d).to(solver.X))
        k = self.num_outputs
        mean, covariance = mean.view(*batch, q, k), covariance.reshape(*batch, k, q, q)
        if observation_noise is not False:
            usual = solver.whole_noise if solver.runs is None else solver.runs.noise
            noise = usual.mean(1) if observation_noise is True else observation_noise
            covariance = covariance + torch.diag_embed(noise.to(mean).expand_as(mean).mT)
        if output_indices:
            mean, covariance = mean[..., output_indices], covariance[..., output_indices, :, :]
        dtype = self.train_targets.dtype
        found = SolvedPosterior(mean.to(X.device, dtype), covariance.to(X.device, dtype))
        return found if posterior_transform is None else posterior_transform(posterior=found, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **options: Any) -> Any:  # type: ignore[override]
        """A new model that has also seen Y at X, by stock GPyTorch's update."""
        self._refresh()
        with _exactly():
            if self.prediction_strategy is None:
                super().posterior(X.detach().reshape(-1, X.shape[-1])[:1])
            return super().condition_on_observations(X, Y, **options)

    def __setattr__(self, name: str, value: Any) -> None:
        if type(value) is DefaultPredictionStrategy:  # GPyTorch makes a new one whenever it likes
            value.__class__ = _FantasyStrategy
        super().__setattr__(name, value)

    def subset_output(self, idcs: list[int]) -> "CoefficientModel":
        """A new model of some of the coefficients."""
        rows = torch.tensor(idcs, device=self.train_targets.device)
        model = CoefficientModel(self._read().select(rows)).to(self.train_targets.dtype)
        if self.batch_shape:  # a fantasy model, of which the solver holds the first batch only
            k, batch = self.num_outputs, self.batch_shape
            n = self.train_targets.shape[-1]

            def pick(values: Tensor, *tail: int) -> Tensor:
                full = values.expand(*self._aug_batch_shape, n, *tail).reshape(*batch, k, n, *tail)
                return full.index_select(len(batch), rows).squeeze(len(batch))

            model.train_inputs = (pick(self.train_inputs[0], self.train_inputs[0].shape[-1]),)
            model.train_targets = pick(self.train_targets)
            model.likelihood.noise_covar.noise = pick(self.likelihood.noise_covar.noise)
            model._input_batch_shape = batch
            model._aug_batch_shape = model.train_targets.shape[:-1]
        return model

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn)
        move_priors(self, fn)
        self.coordinates = self.coordinates.to(self.train_targets.device)
        self.prediction_strategy = None
        return self

    # The solver

    def _values(self) -> Tensor:
        # GPyTorch's setters write through `.data`, which leaves a tensor's version as it was.
        data = (*self.train_inputs, self.train_targets, self.likelihood.noise_covar.noise)
        with torch.no_grad():
            return torch.cat([tensor.reshape(-1) for tensor in (*_parameters(self), *data)])

    def _refresh(self) -> None:
        now, then = self._values(), self._stamp
        if now.device != then.device or now.dtype != then.dtype or not torch.equal(now, then):
            self._solver, self._stamp, self.prediction_strategy = self._read(), now, None

    @property
    def solver(self) -> Solver:
        """The solver for the modules' present values."""
        self._refresh()
        return self._solver

    @outside_inference
    def _read(self) -> Solver:
        solver, runs = self._from_modules(), self._solver.runs
        if runs is None or self.batch_shape:
            return solver
        return solver.standing_for(
            *(one.to(solver.X.device) for one in (runs.X, runs.y, runs.noise))
        )

    def _from_modules(self) -> Solver:
        k, n = self.num_outputs, self.train_targets.shape[-1]

        def own(values: Tensor, *shape: int) -> Tensor:
            return values.detach().reshape(-1, *shape)[0].to(torch.float64, copy=True)

        t, smooth = self.coordinates.layout.width, self.covar_module.base_kernel
        arrays: dict[str, Any] = {
            "coordinates": self.coordinates,
            "X": own(self.train_inputs[0], n, self.train_inputs[0].shape[-1]),
            "y": own(self.train_targets, k, n),
            "noise": own(self.likelihood.noise_covar.noise, k, n),
            "signal": own(self.covar_module.outputscale, k),
            "trend": own(self.mean_module.coefficients, k, t),
            "trend_variance": own(self.trend_module.variance, k, t),
        }
        if isinstance(self.likelihood, SharedNoiseLikelihood):
            shared = self.likelihood.shared
            arrays["shared"] = padded(own(shared, k, *shared.shape[-2:]), n)
        if self.kernel_name == GIVEN:
            parts = smooth.parts if k > 1 else [smooth]
            raw = torch.stack([parameters_of(part) for part in parts]).to(arrays["X"].device)
            return StockSolver.of(parts[0], raw, **arrays)
        factors = [getattr(factor, "base_kernel", factor) for factor in smooth.kernels]
        lengthscale = torch.stack([own(factor.lengthscale, k) for factor in factors], 1)
        return TunedSolver(kernel=self.kernel_name, lengthscale=lengthscale, **arrays)

    # qfgp's own questions, on float64 points (m, d)

    @property
    def X(self) -> Tensor:
        """(n, d) the inputs that were observed."""
        return self.solver.seen.X

    def mean(self, X: Tensor) -> Tensor:
        """(m, k) posterior means."""
        return self.solver.mean(X)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """(m, k) posterior means and variances."""
        found = self.posterior(X[:, None])
        return found.mean[:, 0].double(), found.variance[:, 0].double()

    def covariance(self, Z: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior covariances (k, z, m) between a few points, and the variances (k, m) at X."""
        return self.solver.covariance(Z, X)

    def fitted(self) -> Tensor:
        """(n, k) posterior means at the training inputs."""
        return self.solver.seen.fitted()

    def held_out(self) -> tuple[Tensor, Tensor]:
        """(n, k) mean and variance of each noise-free value, given the other inputs alone."""
        return self.solver.seen.held_out

    def pairs(self, parts: Parts) -> Pairs:
        """The GPs on a product of points; see `Pairs`."""
        return self.solver.pairs(parts)

    def given(self, rows: Tensor) -> Solver:
        """The GPs given some training inputs only, whose variances bound the model's."""
        return self.solver.given(rows)

    def outline(self, rows: Tensor) -> tuple[Solver, Tensor]:
        """The same, with means near the model's; see `Solver.outline`."""
        return self.solver.outline(rows)

    def informative_rows(self, importance: Tensor) -> Iterator[Tensor]:
        """Training rows (1,), the most telling first, for the GPs' `importance` (k,)."""
        return self.solver.informative_rows(importance)

    def news(self, Z: Tensor, X: Tensor, noise: Tensor, shared: Tensor | None) -> Tensor:
        """(k, z, m) how far an observation at X will move the means at Z; see `Solver.news`."""
        return self.solver.news(Z, X, noise, shared)

    def expecting(
        self, X: Tensor, noise: Tensor, shared: Tensor | None = None
    ) -> "CoefficientModel":
        """A model that takes runs at X, with noise (m, k), to come out as predicted."""
        return CoefficientModel(self.solver.expecting(X, noise, shared), like=self)

    def copy(self) -> "CoefficientModel":
        """An equal model that shares no module with this one."""
        return CoefficientModel(self.solver)
