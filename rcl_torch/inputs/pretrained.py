"""Pretrained models as trunks: text by sentence-transformers, and images by transformers.

transformers also loads timm's models. Each model brings its own preprocessing, and none may run
code of its own.
"""

import hashlib
import importlib
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from rcl_torch.errors import InputError
from rcl_torch.inputs.trunks import Trunk
from rcl_torch.tables.columns.content import Content
from rcl_torch.tensors import on_host

EXAMPLES = {"text": "sentence-transformers/all-MiniLM-L6-v2", "images": "facebook/dinov2-small"}
_PIECES = 16  # in one pass. They are sorted by length, so a small batch has little padding


class Pretrained(Trunk):
    """A trunk with learnt weights. It starts in evaluation mode, on the host."""

    def preprocessing(self) -> object:
        """Whatever decides the features besides the weights."""
        raise NotImplementedError

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the weights and the preprocessing as they were loaded, whatever the name."""
        digest = hashlib.sha256(repr(self.preprocessing()).encode())
        for values in self.state_dict().values():
            digest.update(values.detach().cpu().flatten().view(torch.uint8).numpy().data)
        return digest.hexdigest()[:24]


class SentenceEncoder(Pretrained):
    """A sentence-transformers model that reads all of a text, however long.

    A text past the model's window is split between words into even pieces. Its features are the
    mean of theirs, weighted by their tokens, and scaled back to their mean length.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        library = _library("sentence_transformers")
        self.model = library.SentenceTransformer(name, device="cpu", trust_remote_code=False)
        self.model.float().eval()
        self.window = self.model.max_seq_length or math.inf
        self.prompt = self.model.prompts.get(self.model.default_prompt_name) or ""
        self.width = self(self.collate(["a"])).shape[1]

    def preprocessing(self) -> object:
        vocabulary = sorted(self.model.tokenizer.get_vocab().items())
        return str(self.model), self.window, self.prompt, vocabulary

    def pieces(self, text: str) -> list[tuple[str, int]]:
        """Parts that join up to the text and fit the window, each with its number of tokens."""
        if self.window == math.inf:
            return [(text, 1)]
        tokens = len(self.model.tokenizer(self.prompt + text, verbose=False)["input_ids"])
        if tokens <= self.window or len(text) < 2:
            return [(text, tokens)]
        parts = _split(text, math.ceil(tokens / self.window))
        return [piece for part in parts for piece in self.pieces(part)]

    def collate(self, items: Sequence[str]) -> dict[str, Any]:
        pieces = [
            (n, row, piece) for row, text in enumerate(items) for piece, n in self.pieces(text)
        ]
        tokens, rows, texts = zip(*sorted(pieces), strict=True)
        shares = np.zeros((len(items), len(pieces)), np.float32)
        shares[rows, range(len(pieces))] = np.maximum(tokens, 1)
        batches = [
            dict(self.model.preprocess(list(texts[at : at + _PIECES]), prompt=self.prompt or None))
            for at in range(0, len(texts), _PIECES)
        ]
        return {"batches": batches, "shares": torch.from_numpy(shares / shares.sum(1)[:, None])}

    def forward(self, batch: dict[str, Any]) -> Tensor:
        pieces = torch.cat([self.model(dict(b))["sentence_embedding"] for b in batch["batches"]])
        direction = torch.nn.functional.normalize(batch["shares"] @ pieces, dim=1)
        return direction * (batch["shares"] @ pieces.norm(dim=1, keepdim=True))


class VisionEncoder(Pretrained):
    """An image model's pooled output, or its class token if it comes without a pooling layer."""

    def __init__(self, name: str) -> None:
        super().__init__()
        library = _library("transformers")
        self.processor = library.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        model, loading = library.AutoModel.from_pretrained(
            name, trust_remote_code=False, output_loading_info=True
        )
        self.model = getattr(model, "vision_model", model).float().eval()  # as in CLIP
        self.pooled = not any("pooler" in key for key in loading["missing_keys"])
        self.width = self(self.collate([Image.new("RGB", (32, 32))])).shape[1]

    def preprocessing(self) -> object:
        return type(self.model).__name__, self.processor.to_json_string()

    def collate(self, items: Iterable[Image.Image]) -> Tensor:
        """One image at a time, so that no two need be whole in memory."""
        inputs = (self.processor([image.convert("RGB")], return_tensors="pt") for image in items)
        return torch.cat([one["pixel_values"] for one in inputs])

    def forward(self, batch: Tensor) -> Tensor:
        output = self.model(pixel_values=batch)
        if self.pooled and (pooled := output.get("pooler_output")) is not None:
            return pooled.flatten(1)
        hidden = output["last_hidden_state"]
        return hidden[:, 0] if hidden.ndim == 3 else hidden.flatten(2).mean(2)


def load(encoder: str | os.PathLike[str], kind: Content) -> Pretrained:
    """The model in a folder, or of that name on the Hugging Face Hub."""
    if not isinstance(encoder, str | os.PathLike):
        raise InputError(
            f"An encoder is a model's name or folder, such as {EXAMPLES[kind]!r}; got {encoder!r}."
        )
    name = os.fspath(encoder)
    if (folder := Path(name).expanduser()).is_dir():
        name = str(folder)
    elif not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name):
        raise InputError(f"The encoder {name!r} is neither a folder nor the name of a model.")
    elif kind == "images" and "/" not in name:
        name = f"{'facebook' if name.startswith('dinov2') else 'timm'}/{name}"
    try:
        # Weights that a file lacks are drawn at random: from a fixed seed, and not the user's.
        with _quiet(), on_host(), torch.random.fork_rng([]), torch.inference_mode(False):
            torch.default_generator.manual_seed(0)
            return (SentenceEncoder if kind == "text" else VisionEncoder)(name).eval()
    except InputError:
        raise
    except Exception as error:  # the libraries raise a dozen kinds for a model that does not fit
        raise InputError(f"The encoder {name!r} {_failure(error, kind)}") from error


def _failure(error: Exception, kind: str) -> str:
    choose = f"choose a model for {kind}, such as {EXAMPLES[kind]!r}"
    if "trust_remote_code" in str(error):
        return f"needs to run code of its own, which is never allowed. Instead, {choose}."
    cause = " ".join(str(error).split())[:200]
    if isinstance(error, ImportError):
        return f"needs a further package ({cause}). For timm's models: pip install timm."
    return (
        f"cannot be loaded for {kind} ({cause}). Check the name and the connection, give the "
        f"folder of a copy, or {choose}."
    )


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"A pretrained encoder needs a further package ({error}): pip install "
            "sentence-transformers. Or leave out encoder."
        ) from error


@contextmanager
def _quiet() -> Iterator[None]:
    """transformers reports on every load, unless its global settings say otherwise."""
    logging = _library("transformers.utils.logging")
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


def _split(text: str, count: int) -> list[str]:
    """About `count` even parts, each cut at a space if one is near.

    >>> _split("one two three four five six", 2)
    ['one two three', ' four five six']
    """
    step, cuts = math.ceil(len(text) / count), [0]
    for even in range(step, len(text), step):
        space = text.rfind(" ", even - step // 4, even + 1)
        cuts.append(space if space > 0 else even)
    return [text[start:end] for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True)]
