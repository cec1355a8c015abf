"""Those marked `pretrained` need the libraries that `make pretrained` installs, and download."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from rcl_torch.errors import InputError, RCLWarning
from rcl_torch.inputs.encoders import encode
from rcl_torch.inputs.hub import hub_frame
from rcl_torch.inputs.images import Images, PixelScale
from rcl_torch.inputs.pretrained import EXAMPLES, Pretrained, load
from rcl_torch.inputs.texts import Texts
from rcl_torch.inputs.trainable import Trainable

PICTURES = np.random.default_rng(0).integers(0, 256, (3, 40, 50, 3), np.uint8)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RCL_TORCH_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


class Counting(Pretrained):
    """Gives a text's length or an image's brightness, times a weight, and records its work."""

    width = 1

    def __init__(self, weight=1.0):
        super().__init__()
        self.weight, self.seen = torch.nn.Parameter(torch.tensor(weight)), []

    def preprocessing(self):
        return None

    def collate(self, items):
        self.seen += items
        return torch.tensor([[len(i) if isinstance(i, str) else np.mean(i)] for i in items]).float()

    def forward(self, batch):
        return self.weight * batch


def test_each_content_is_encoded_once_for_each_model(cache):
    model, shares = Counting(), []
    texts = Texts(["x" * (50 - i % 40) for i in range(80)])
    assert encode(texts, model, progress=shares.append)[:, 0].tolist() == [len(t) for t in texts]
    assert len(model.seen) == 40 and shares == [0.8, 1.0]
    again, other = Counting(), Counting(2.0)
    assert encode(Texts(["x" * 20, "new"]), again).tolist() == [[20], [3]]
    assert encode(texts[:1], other).tolist() == [[100]]
    assert again.seen == ["new"]
    assert all(b"xxxx" not in file.read_bytes() for file in cache.rglob("*.db"))


def test_the_cache_tells_scales_apart():
    pixels = np.full((1, 4, 4), 1023, np.uint16)
    assert encode(Images(pixels), Counting()).item() == 255
    assert encode(Images(pixels, scale=PixelScale(1, 0, 4095)), Counting()).item() == 64


def test_a_cache_that_is_damaged_or_off_costs_only_time(cache, monkeypatch):
    encode(Texts(["abc"]), Counting())
    next(cache.rglob("*.db")).write_bytes(b"damaged" * 100)
    with pytest.warns(RCLWarning, match="cannot be used") as caught:
        assert encode(Texts(["abc"]), Counting()).item() == 3
    assert len(caught) == 1
    monkeypatch.setenv("RCL_TORCH_CACHE", "off")
    model = Counting()
    with warnings.catch_warnings(action="error"):
        assert encode(Texts(["abc"]), model) == encode(Texts(["abc"]), model)
    assert model.seen == ["abc"] * 2


def test_trunks_are_fresh_and_read_each_row_alone():
    state = torch.get_rng_state()
    inputs = Trainable([Texts(["no pain", "", "pain, no"]), Images(PICTURES)])
    assert torch.equal(state, torch.get_rng_state())
    first, second = inputs.trunk().eval(), inputs.trunk()
    assert not {id(p) for p in first.parameters()} & {id(p) for p in second.parameters()}
    together = first(*inputs.batch_arguments([0, 1, 2]))
    alone = torch.cat([first(*inputs.batch_arguments([row])) for row in range(3)])
    assert together.shape == (3, inputs.width) and torch.allclose(together, alone, atol=1e-6)
    assert not torch.allclose(together[0, :16], together[2, :16])  # the order of words counts


@pytest.fixture(scope="module")
def minilm():
    return load(EXAMPLES["text"], "text")


@pytest.mark.pretrained
def test_short_text_is_encoded_as_the_library_does(capfd):
    from sentence_transformers import SentenceTransformer

    texts = ["Slept badly after the second dose.", "", "眠れない", "see scans/a.png"]
    state = torch.get_rng_state()
    ours = encode(Texts(texts), "all-MiniLM-L6-v2")
    assert capfd.readouterr() == ("", "") and torch.equal(state, torch.get_rng_state())
    assert np.abs(ours - SentenceTransformer(EXAMPLES["text"]).encode(texts)).max() < 1e-5


@pytest.mark.pretrained
def test_the_end_of_a_long_text_counts(minilm):
    start = "The meeting was held as planned and nothing was decided. " * 30
    texts = [start + ending * 20 for ending in ("He has severe chest pain. ", "She plays golf. ")]
    for text in (texts[0], "眠" * 700, "a," * 400 + " b" * 50):
        pieces = [piece for piece, _ in minilm.pieces(text)]
        assert "".join(pieces) == text and len(pieces) > 1
        assert max(map(len, minilm.model.tokenizer(pieces)["input_ids"])) <= 256
    ill, well, topic = encode(Texts([*texts, "heart attack"]), minilm)
    assert ill @ topic > well @ topic + 0.1 and np.linalg.norm(ill) == pytest.approx(1, abs=1e-5)
    assert np.allclose(*minilm.model.encode(texts), atol=1e-5)  # which the library alone cuts off


@pytest.mark.pretrained
def test_images_are_encoded_as_the_library_does():
    from transformers import AutoImageProcessor, AutoModel

    name, images = EXAMPLES["images"], [Image.fromarray(pixels) for pixels in PICTURES[:2]]
    batch = AutoImageProcessor.from_pretrained(name)(images, return_tensors="pt")
    with torch.no_grad():
        theirs = AutoModel.from_pretrained(name)(**batch).pooler_output.numpy()
    assert np.abs(encode(Images(images), name) - theirs).max() < 1e-4


@pytest.mark.pretrained
@pytest.mark.parametrize("kind", ["text", "images"])
def test_a_models_own_code_is_never_run(tmp_path, kind):
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\nclass Own: ...")
    classes = dict.fromkeys(["AutoConfig", "AutoModel", "AutoImageProcessor"], "own.Own")
    for file in ("config.json", "preprocessor_config.json"):
        (tmp_path / file).write_text(json.dumps({"model_type": "own", "auto_map": classes}))
    module = {"idx": 0, "name": "0", "path": "", "type": "own.Own"}
    (tmp_path / "modules.json").write_text(json.dumps([module]))
    with pytest.raises(InputError, match="needs to run code of its own"):
        load(tmp_path, kind)
    assert not (tmp_path / "ran").exists()


@pytest.mark.pretrained
def test_a_model_of_the_wrong_kind_is_refused():
    with pytest.raises(InputError, match="cannot be loaded for images"):
        load(EXAMPLES["text"], "images")
    with pytest.raises(InputError, match="cannot be loaded for text"):
        load(EXAMPLES["images"], "text")


@pytest.fixture
def tiny_vision(tmp_path):
    from transformers import AutoImageProcessor, Dinov2Config, Dinov2Model

    shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "patch_size": 56}
    Dinov2Model(Dinov2Config(**shape)).save_pretrained(tmp_path / "tiny")
    AutoImageProcessor.from_pretrained(EXAMPLES["images"]).save_pretrained(tmp_path / "tiny")
    return tmp_path / "tiny"


@pytest.mark.pretrained
def test_fine_tuning_moves_copies_and_slowly(minilm, tiny_vision):
    encoders = [minilm, load(tiny_vision, "images"), None]
    texts = Texts(["no pain", "", "pain " * 300])
    inputs = Trainable([texts, Images(PICTURES), texts], encoders)
    trunk, before = inputs.trunk(), inputs.trunk()
    optimiser = inputs.options["optimiser"](
        [p for p in trunk.parameters() if p.requires_grad], 1e-3
    )
    trunk(*inputs.batch_arguments([0, 1, 2]))[:, ::2].sum().backward()
    start = [p.detach().clone() for p in trunk.trunks[2].parameters()]
    optimiser.step()

    def moved(after, start):
        return max(
            float((a.detach() - b.detach()).abs().max()) for a, b in zip(after, start, strict=True)
        )

    for i in (0, 1):
        assert moved(before.trunks[i].parameters(), encoders[i].parameters()) == 0
        assert 2e-5 < moved(trunk.trunks[i].parameters(), encoders[i].parameters()) < 4e-5
    assert moved(trunk.trunks[2].parameters(), start) == pytest.approx(1e-3, rel=0.01)


@pytest.mark.pretrained
def test_a_hugging_face_table_keeps_its_images_lazy():
    import datasets

    columns = {"scan": [Image.fromarray(p) for p in PICTURES], "note": ["a", None, "c"]}
    table = datasets.Dataset.from_dict(columns | {"arm": [0, 1, -1]})
    table = table.cast_column("arm", datasets.ClassLabel(names=["usual", "new"])).select([2, 0, 1])
    frame = hub_frame(table)
    assert frame["arm"].tolist()[1:] == ["usual", "new"] and pd.isna(frame["arm"][0])
    assert not isinstance(frame["scan"][0], Image.Image | bytes | dict)
    for images in (Images(frame["scan"]), Images(table["scan"])):
        assert images.name == "scan" and np.array_equal(list(images), PICTURES[[2, 0, 1]])
    assert list(Texts(table["note"])) == ["c", "a", ""]
    with pytest.raises(InputError, match="splits 'train'"):
        hub_frame(datasets.DatasetDict(train=table))
