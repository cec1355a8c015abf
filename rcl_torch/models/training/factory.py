"""Building the user's own network, and holding it to its side of the contract."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning_fabric.utilities import move_data_to_device
from torch import Tensor, nn

from rcl_torch.errors import InputError, RCLWarning
from rcl_torch.models.devices import HOST
from rcl_torch.models.networks.modules import CausalNetwork
from rcl_torch.models.training.loading import Loaded
from rcl_torch.tables.sample import Sample


def build(factory: Callable[..., Any], sample: Sample, beside: bool) -> nn.Module:
    """A fresh module. `beside` says whether the table goes beside inputs.

    Parameters called n_covariates, n_arms and binary get those values. Required ones with other
    names get the first two, by position; with inputs and no table, only the number of arms.
    """
    known = {"n_covariates": sample.x.shape[1], "n_arms": sample.n_arms, "binary": sample.binary}
    parameters = inspect.signature(factory).parameters.values()
    names, bound = [p.name for p in parameters], getattr(factory, "keywords", {})
    passes_on = any(p.kind == p.VAR_KEYWORD for p in parameters) and _is_ours(factory)
    named = {k: v for k, v in known.items() if (k in names or passes_on) and k not in bound}
    unnamed = [p for p in parameters if p.name not in known and p.default is p.empty]
    unnamed = [p for p in unnamed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    spare = [key for key in ("n_covariates", "n_arms") if key not in names]
    if beside and not sample.x.shape[1] and len(unnamed) == 1:
        spare = [key for key in spare if key == "n_arms"]
    args = []
    for parameter, key in zip(unnamed, spare, strict=False):
        named.pop(key, None)
        if parameter.kind == parameter.POSITIONAL_ONLY:
            args.append(known[key])
        else:
            named[parameter.name] = known[key]
    if not named and not args and any(p.kind == p.VAR_POSITIONAL for p in parameters):
        args = [known["n_covariates"], known["n_arms"]]
    try:
        inspect.signature(factory).bind(*args, **named)
    except TypeError as error:
        raise InputError(
            f"model cannot be built ({error}). It is given n_covariates, n_arms and binary, if it "
            "has such parameters; fix any others with functools.partial."
        ) from None
    module = factory(*args, **named)
    if not isinstance(module, nn.Module):
        raise InputError(f"model must build an nn.Module; it gave {type(module).__name__}.")
    if overrides(module, "training_step"):
        warnings.warn(
            f"{type(module).__name__}.training_step is not called: a study trains forward() under "
            "its own loss. To keep yours, cross-fit it yourself and pass outcome_pred and "
            "propensity.",
            RCLWarning,
            stacklevel=2,
        )
    return module


def overrides(module: nn.Module, method: str) -> bool:
    """Whether the user wrote this method of a Lightning module."""
    owner = getattr(getattr(type(module), method, None), "__module__", "rcl_torch.")
    return not owner.startswith(("rcl_torch.", "pytorch_lightning.", "lightning."))


@torch.no_grad()
def try_out(module: nn.Module, batch: Loaded, n_arms: int) -> None:
    """Raise now if `forward` breaks the contract. Lazy layers get their shapes by this too."""
    try:
        inspect.signature(module.forward).bind(*batch.args, **batch.keywords)
    except TypeError as error:
        raise InputError(
            f"{type(module).__name__}.forward cannot take a batch of {len(batch.args)} arguments "
            f"and the keywords {list(batch.keywords)} ({error}). An item that is a tuple arrives "
            "as arguments, a dict as keywords, and a table beside them as `covariates`. Items "
            "must hold neither treatment nor outcome."
        ) from None
    batch = move_data_to_device(batch, HOST)
    outputs(module.cpu().eval(), batch, n_arms, batch.targets[0].shape[1])


def outputs(module: nn.Module, batch: Loaded, n_arms: int, rows: int) -> tuple[Tensor, Tensor]:
    """g and the logits of π, laid out as a stack of one: (1, n, B) each."""
    given = module(*batch.args, **batch.keywords)
    pair = isinstance(given, tuple | list) and len(given) == 2
    shapes = [tuple(getattr(part, "shape", ())) for part in (given if pair else [given])]
    if shapes != [(rows, n_arms)] * 2:
        raise InputError(
            f"The model must map a batch to a pair of tensors, each (rows, {n_arms}): the outcome "
            f"under each arm, and the arms' logits or probabilities. For {rows} rows it gave "
            f"shapes {shapes}."
        )
    g, pi = (part.float() for part in given)
    probabilities = (pi >= 0).all() & ((pi.sum(1) - 1).abs() < 0.01).all()
    return g.T[None], torch.where(probabilities, pi.clamp(min=1e-30).log(), pi).T[None]


def float_dtype(module: nn.Module) -> torch.dtype:
    """The dtype in which the module takes a table."""
    learnt = (p.dtype for p in module.parameters() if p.requires_grad)
    return next(learnt, torch.float32)


def learnt_state(module: nn.Module) -> dict[str, Tensor]:
    """The module's state without its frozen weights. The tensors are its own, not copies."""
    frozen = {n for n, p in module.named_parameters(remove_duplicate=False) if not p.requires_grad}
    state = module.state_dict().items()
    return {name: v for name, v in state if name not in frozen and isinstance(v, Tensor)}


def _is_ours(factory: Any) -> bool:
    """A subclass of our networks hands unknown keywords on to them."""
    kind = getattr(factory, "func", factory)
    return isinstance(kind, type) and issubclass(kind, CausalNetwork)
