"""SOAP (Vyas et al., arXiv:2409.11321) as a torch optimiser."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from gym_bistable.common.errors import InputError, real, whole

MAX_ROTATED_SIZE = 1024  # a longer side of a matrix keeps its own axes
_FIRST_RENEWAL = 10  # the update after which the first eigenbasis is computed
_NORM_DECAY = 0.98  # how much of its past the running mean of the gradient's norm keeps
_SIDES = ("input", "output")

Group = Mapping[str, Any]
State = dict[str, torch.Tensor]


class Layer(NamedTuple):
    """Parameters that SOAP treats as one matrix: a column for each output, and the bias on top."""

    weight: torch.Tensor
    bias: torch.Tensor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's rows and columns: the inputs with any bias, and the outputs."""
        outputs = len(self.weight) if self.weight.ndim > 1 else self.weight.numel()
        inputs = self.weight.numel() // outputs
        return (inputs if self.bias is None else inputs + 1), outputs

    @property
    def parameters(self) -> list[torch.Tensor]:
        """The parameters, in the order of the matrix's rows."""
        return [self.weight] if self.bias is None else [self.bias, self.weight]

    def gradient(self) -> torch.Tensor:
        """Return the gradient as a matrix, with zeros for a frozen parameter."""
        outputs = self.shape[1]
        parts = [torch.zeros_like(x) if x.grad is None else x.grad for x in self.parameters]
        return torch.cat([part.reshape(outputs, -1).T for part in parts])

    def subtract(self, change: torch.Tensor) -> None:
        """Subtract a matrix from the parameters that are not frozen."""
        heights = [parameter.numel() // self.shape[1] for parameter in self.parameters]
        for parameter, rows in zip(self.parameters, change.split(heights), strict=True):
            if parameter.grad is not None:
                parameter.sub_(rows.T.reshape(parameter.shape))


class SOAP(Optimizer):
    """Adam in the eigenbasis of each layer's gradients, which needs far fewer updates than Adam.

    Give it to any SB3 algorithm as `policy_kwargs=dict(optimizer_class=SOAP)`, and its settings as
    `optimizer_kwargs`. A weight and the bias that follows it are rotated as one matrix. Other
    vectors, such as LayerNorm's or `log_std`, get Adam's rule. A side of a matrix that is longer
    than 1,024 is not rotated.

    Args:
        params: The parameters, or groups of them, in the order of `Module.parameters()`.
        lr: The learning rate.
        betas: How much of their past the running means of the gradient and of its square keep.
        eps: Added to the root of the mean square before dividing by it.
        covariance_decay: How much of their past the gradient's covariances keep.
        covariance_interval: The updates from one contribution to the covariances to the next.
        basis_interval: The updates from one eigendecomposition to the next.
        warmup_steps: The updates over which the learning rate rises from zero.
        max_norm_ratio: A group's gradient is clipped to this multiple of its running mean norm.
            `None` turns clipping off.

    Raises:
        InputError: If a setting is out of range.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.003,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-12,
        covariance_decay: float = 0.96,
        covariance_interval: int = 4,
        basis_interval: int = 100,
        warmup_steps: int = 30,
        max_norm_ratio: float | None = 2.0,
    ) -> None:
        if not isinstance(betas, Sequence) or len(betas) != 2:
            raise InputError(f"betas must be two numbers, such as (0.9, 0.99), not {betas!r}")
        if max_norm_ratio is not None and real("max_norm_ratio", max_norm_ratio) <= 1:
            raise InputError(f"max_norm_ratio must be above 1, or None, not {max_norm_ratio!r}")
        defaults = {
            "lr": real("lr", lr, zero_ok=True),
            "betas": (_decay("betas[0]", betas[0]), _decay("betas[1]", betas[1])),
            "eps": real("eps", eps),
            "covariance_decay": _decay("covariance_decay", covariance_decay),
            "covariance_interval": whole("covariance_interval", covariance_interval, 1, 10**9),
            "basis_interval": whole("basis_interval", basis_interval, 1, 10**9),
            "warmup_steps": whole("warmup_steps", warmup_steps, 0, 10**9),
            "max_norm_ratio": max_norm_ratio,
        }
        super().__init__(params, defaults)

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        """Update every parameter that has a gradient.

        Args:
            closure: Computes the loss and its gradient, if that has not been done.

        Returns:
            The closure's loss, or `None` without a closure.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            for group in self.param_groups:
                self._update_group(group)
        return loss

    def _update_group(self, group: Group) -> None:
        layers = layers_of(group["params"])
        layers = [layer for layer in layers if any(x.grad is not None for x in layer.parameters)]
        if not layers:
            return
        gradients = [layer.gradient() for layer in layers]
        norm = float(torch.stack([gradient.norm() for gradient in gradients]).norm())
        states = [state_of(self, layer) for layer in layers]
        scale, mean_norm = clipping(norm, float(states[0]["mean_norm"]), group)
        states[0]["mean_norm"].fill_(mean_norm)
        for layer, gradient, state in zip(layers, gradients, states, strict=True):
            step = int(state["step"].add_(1))
            gradient.mul_(scale)
            if gathers_covariances(step, group):
                _gather_covariances(gradient, state, group)
            layer.subtract(step_size(step, group) * _direction(gradient, state, group))
            if renews_basis(step, group):
                renew_basis(state)


def _decay(name: str, value: float) -> float:
    if real(name, value, zero_ok=True) >= 1:
        raise InputError(f"{name} must be below 1, not {value!r}")
    return float(value)


def layers_of(parameters: Sequence[torch.Tensor]) -> list[Layer]:
    """Pair each weight with the vector that follows it, if that has an entry for each output."""
    layers: list[Layer] = []
    for parameter in parameters:
        awaits_bias = bool(layers) and layers[-1].bias is None and layers[-1].weight.ndim > 1
        if awaits_bias and parameter.shape == layers[-1].weight.shape[:1]:
            layers[-1] = Layer(layers[-1].weight, bias=parameter)
        else:
            layers.append(Layer(parameter))
    return layers


def state_of(optimizer: Optimizer, layer: Layer) -> State:
    """Return a layer's state, which is kept under its weight. The first call creates it."""
    weight = layer.weight
    state: State = optimizer.state[weight]
    if state:
        return state
    state["step"] = torch.tensor(0)
    state["mean_norm"] = weight.new_zeros(())  # the first layer's serves its whole group
    state["exp_avg"] = weight.new_zeros(layer.shape)
    state["exp_avg_sq"] = weight.new_zeros(layer.shape)
    for side, size in zip(_SIDES, layer.shape, strict=True):
        if weight.ndim > 1 and size <= MAX_ROTATED_SIZE:
            state[f"{side}_covariance"] = weight.new_zeros(size, size)
            state[f"{side}_basis"] = torch.eye(size, dtype=weight.dtype, device=weight.device)
    return state


def clipping(norm: float, mean_norm: float, group: Group) -> tuple[float, float]:
    """Return the factor that clips a gradient of this norm, and the new running mean norm."""
    if norm == 0 or group["max_norm_ratio"] is None:
        return 1.0, mean_norm
    if mean_norm == 0:
        return 1.0, norm
    clipped = min(norm, group["max_norm_ratio"] * mean_norm)
    return clipped / norm, _NORM_DECAY * mean_norm + (1 - _NORM_DECAY) * clipped


def step_size(step: int, group: Group) -> float:
    """Return the learning rate with the warm-up and Adam's bias corrections."""
    mean_decay, square_decay = group["betas"]
    warmup = min(1.0, step / max(1, group["warmup_steps"]))
    return float(group["lr"] * warmup * (1 - square_decay**step) ** 0.5 / (1 - mean_decay**step))


def gathers_covariances(step: int, group: Group) -> bool:
    """Return whether this update adds its gradient to the covariances."""
    return bool((step - 1) % group["covariance_interval"] == 0)


def renews_basis(step: int, group: Group) -> bool:
    """Return whether this update computes the covariances' eigenvectors again."""
    return bool((step - _FIRST_RENEWAL) % group["basis_interval"] == 0)


def _gather_covariances(gradient: torch.Tensor, state: State, group: Group) -> None:
    decay = group["covariance_decay"]
    for side, matrix in zip(_SIDES, (gradient, gradient.T), strict=True):
        if f"{side}_covariance" in state:
            state[f"{side}_covariance"].addmm_(matrix, matrix.T, beta=decay, alpha=1 - decay)


def _direction(gradient: torch.Tensor, state: State, group: Group) -> torch.Tensor:
    """Rotate the gradient into the eigenbasis, apply Adam's rule there, and rotate back."""
    mean_decay, square_decay = group["betas"]
    if "input_basis" in state:
        gradient = state["input_basis"].T @ gradient
    if "output_basis" in state:
        gradient = gradient @ state["output_basis"]
    state["exp_avg"].lerp_(gradient, 1 - mean_decay)
    state["exp_avg_sq"].lerp_(gradient.square(), 1 - square_decay)
    direction = state["exp_avg"] / (state["exp_avg_sq"].sqrt() + group["eps"])
    if "input_basis" in state:
        direction = state["input_basis"] @ direction
    if "output_basis" in state:
        direction = direction @ state["output_basis"].T
    return direction


def renew_basis(state: State) -> None:
    """Take the covariances' eigenvectors as the basis, and express the moments in it."""
    for side in _SIDES:
        covariance = state.get(f"{side}_covariance")
        # A diverged run ends with NaN weights, as with Adam, and not with an error from LAPACK.
        if covariance is None or not covariance.isfinite().all():
            continue
        mean, square = state["exp_avg"], state["exp_avg_sq"]
        if side == "output":
            mean, square = mean.T, square.T
        basis = _eigenvectors(covariance)
        rotation = basis.T @ state[f"{side}_basis"]
        mean.copy_(rotation @ mean)
        square.copy_(rotation.square() @ square)
        state[f"{side}_basis"].copy_(basis)


def _eigenvectors(covariance: torch.Tensor) -> torch.Tensor:
    # In float32, LAPACK can fail to converge on the covariance of a layer with dead units.
    vectors: torch.Tensor = torch.linalg.eigh(covariance.to("cpu", torch.float64)).eigenvectors
    return vectors.to(covariance)
