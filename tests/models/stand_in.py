"""A stand-in for a GPU. Its tensors hold a CPU tensor, and refuse to mix with those of the host.

They report the device "meta", which needs no driver, and `is_cuda`, so those branches run too.
"""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from rcl_torch.models.training import fitted, trainer

DEVICE = torch.device("meta")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda, is_meta = True, False

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        made.held = held
        return made

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Operations().__torch_dispatch__(operation, types, args, kwargs)


class Operations(TorchDispatchMode):
    """Runs each operation on the held tensors, by CUDA's rules. `names` are those that it ran."""

    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        leaves = tree_leaves((args, kwargs))
        if not any(isinstance(v, Remote) or _is_device(v) for v in leaves):
            return operation(*args, **kwargs)
        with self:  # in inference mode, composite operations arrive whole
            if (result := operation.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        self.names.add(name)
        # The host may supply single numbers, indices into the device, and either side of a copy.
        bound = [args[0], *args[2:]] if name in _INDEXING else leaves
        strays = [v for v in bound if torch.is_tensor(v) and not isinstance(v, Remote)]
        written = operation._schema.is_mutable and any(v is args[0] for v in strays)
        if name not in ("copy_", "_to_copy") and (written or any(v.ndim for v in strays)):
            raise RuntimeError(f"{operation} mixes the host's tensors with the device's.")
        leaving = kwargs.get("device") not in (None, DEVICE)
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        held_args, held_kwargs = tree_map_only(Remote, lambda v: v.held, (args, kwargs))
        result = operation(*held_args, **held_kwargs)
        if operation._schema.is_mutable and result is not None:
            return kwargs.get("out", args[0])
        # A view is an inference tensor exactly when its base is.
        inference = (
            args[0].is_inference() if operation.is_view else torch.is_inference_mode_enabled()
        )
        with torch.inference_mode(inference):
            return result if leaving else tree_map_only(torch.Tensor, Remote, result)


class _Constructors(TorchFunctionMode):
    """torch builds tensors from Python's values below the dispatcher: build them on the host."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name in ("tensor", "as_tensor") and _is_device(kwargs.get("device")):
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if args and isinstance(args[0], Remote):
            if name == "new_tensor":
                return args[0].held.new_tensor(*args[1:], **kwargs).to(DEVICE)
            if name in ("__getitem__", "__setitem__"):
                parts = args[1] if isinstance(args[1], tuple) else (args[1],)
                index = (torch.tensor(p) if isinstance(p, list | np.ndarray) else p for p in parts)
                values = (v if torch.is_tensor(v) else args[0].new_full((), v) for v in args[2:])
                args = args[0], tuple(index), *values
        return function(*args, **kwargs)


def _is_device(value):
    return isinstance(value, torch.device) and value == DEVICE


@contextmanager
def stand_in_gpu():
    """Inside the block, networks train and predict on the stand-in. Gives the `Operations`."""
    build = trainer._trainer

    def on_device(**options):
        return build(**options | {"accelerator": "cpu", "strategy": SingleDeviceStrategy(DEVICE)})

    with ExitStack() as stack:
        for change in (
            patch.object(fitted, "job_device", lambda *_: DEVICE),
            patch.object(trainer, "_trainer", on_device),
            patch.object(CPUAccelerator, "setup_device"),
            patch("torch.optim.optimizer._get_fused_kernels_supported_devices", lambda: ["meta"]),
            patch("torch.__future__._overwrite_module_params_on_conversion", True),
            _Constructors(),
        ):
            stack.enter_context(change)
        yield stack.enter_context(Operations())
