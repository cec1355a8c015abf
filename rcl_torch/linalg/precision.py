"""Keeping a caller's reduced precision out of sums and solves."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """Inside the block float32 means float32: autocast is off, and so are TF32 and bfloat16 in
    matrix products. The caller's settings come back afterwards.

    TF32 keeps 10 bits, which makes a Gram matrix of correlated features indefinite.
    """
    with ExitStack() as stack:
        for kind in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        # torch has one setting for all back ends and, from 2.9, one for each. They must agree.
        products = (
            getattr(b, "matmul", None) for b in (torch.backends.cuda, torch.backends.mkldnn)
        )
        each = [(one, getattr(one, "fp32_precision", None)) for one in products]
        overall = "highest"
        with suppress(RuntimeError):  # the caller set one back end alone
            overall = torch.get_float32_matmul_precision()
        if overall != "highest" or any(own in ("tf32", "bf16") for _, own in each):
            for one, own in each:
                if own is not None:
                    stack.callback(setattr, one, "fp32_precision", own)
            stack.callback(torch.set_float32_matmul_precision, overall)
            torch.set_float32_matmul_precision("highest")
        yield
