"""Building the user's own network, and holding it to its side of the contract."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from lightning_fabric.utilities import move_data_to_device
from torch import Tensor, nn

from rcl_torch.errors import InputError
from rcl_torch.models.networks.losses import raw_outputs
from rcl_torch.models.networks.modules import CausalNetwork
from rcl_torch.models.networks.network import Network
from rcl_torch.models.training.loading import Batch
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
    return module


def overrides(module: nn.Module, method: str) -> bool:
    """Whether the user wrote this method of a Lightning module."""
    owner = getattr(getattr(type(module), method, None), "__module__", "rcl_torch.")
    return not owner.startswith(("rcl_torch.", "pytorch_lightning.", "lightning."))


@torch.no_grad()
def try_out(module: nn.Module, batch: Batch, n_arms: int, device: torch.device) -> None:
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
    assert batch.targets is not None
    rows = len(batch.targets.outcome)
    outputs(module.to(device).eval(), move_data_to_device(batch, device), n_arms, rows)


def outputs(module: nn.Module, batch: Batch, n_arms: int, rows: int) -> list[Tensor]:
    """g and the logits of π as the losses take them, (n, B) each; then any features, (B, ·)."""
    given = module(*batch.args, **batch.keywords)
    given = given if isinstance(given, tuple | list) else [given]
    shapes = [tuple(getattr(part, "shape", ())) for part in given]
    if shapes[:2] != [(rows, n_arms)] * 2 or [s[:1] for s in shapes[2:]] not in ([], [(rows,)]):
        raise InputError(
            f"The model must map a batch to a pair of tensors, each (rows, {n_arms}): the outcome "
            "under each arm, and the arms' logits or probabilities. A third may hold features, "
            f"(rows, width). For {rows} rows it gave shapes {shapes}."
        )
    g, pi, *features = (part.float() for part in given)
    probabilities = (pi >= 0).all() & ((pi.sum(1) - 1).abs() < 0.01).all()
    outcome, logits = raw_outputs(g, pi, is_binary(module))
    return [outcome, torch.where(probabilities, logits, pi.T), *features]


def is_binary(module: nn.Module) -> bool:
    """Whether g is sure to be a probability, and so can learn by cross-entropy."""
    return isinstance(module, Network) and module.binary


def learnt_state(module: nn.Module) -> dict[str, Tensor]:
    """The module's state without its frozen weights. The tensors are its own, not copies."""
    frozen = {n for n, p in module.named_parameters(remove_duplicate=False) if not p.requires_grad}
    state = module.state_dict().items()
    return {name: v for name, v in state if name not in frozen and isinstance(v, Tensor)}


def _is_ours(factory: Any) -> bool:
    """A subclass of our networks hands unknown keywords on to them."""
    kind = getattr(factory, "func", factory)
    return isinstance(kind, type) and issubclass(kind, CausalNetwork)
