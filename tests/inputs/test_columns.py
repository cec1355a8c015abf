import io
import pickle
import struct
import tracemalloc
import zlib

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from rcl_torch.errors import InputError
from rcl_torch.inputs.images import Images, PixelScale
from rcl_torch.inputs.recognise import kind_of
from rcl_torch.inputs.texts import Texts
from rcl_torch.tables.prepare import prepare

GREY = np.random.default_rng(0).integers(0, 256, (8, 8), np.uint8)
COLOUR = np.random.default_rng(1).integers(0, 256, (8, 8, 3), np.uint8)


def saved(folder, name, pixels, **options):
    (folder / name).parent.mkdir(exist_ok=True)
    Image.fromarray(pixels).save(folder / name, **options)
    return name


def stacked(images, side=8):
    return np.concatenate(list(images.arrays(side, batch=2)))


def test_texts_keep_every_row_and_script():
    cells = ["Caf\u00e9", "Cafe\u0301 ", None, np.nan, " ", "眠れない", 12.0, "NA", "a\ud800"]
    texts = Texts(pd.Series(cells, name="note", dtype=object))
    assert list(texts) == ["Café", "Café", "", "", "", "眠れない", "12", "NA", "a?"]
    assert pd.factorize(texts.keys)[0].tolist() == [0, 0, 1, 1, 1, 2, 3, 4, 5]
    assert "'note' has no text in 3 of its 9 rows" in texts.notes[0]
    part = texts.take([5, 2, 5])
    assert list(part) == ["眠れない", "", "眠れない"] and part.empty.tolist() == [
        False,
        True,
        False,
    ]
    with pytest.raises(InputError, match="row index 1, which is no text"):
        Texts(["a", ["b", "c"]])


def test_one_picture_reads_the_same_in_every_form(tmp_path):
    file = io.BytesIO()
    Image.fromarray(GREY).save(file, "PNG")
    cells = [
        saved(tmp_path, "scans/a.png", GREY).replace("/", "\\"),
        tmp_path / saved(tmp_path, "b.tif", GREY, compression="tiff_lzw"),
        saved(tmp_path, "c.png", np.dstack([GREY] * 3)),
        saved(tmp_path, "d.png", np.dstack([GREY, np.full_like(GREY, 255)])),
        Image.fromarray(GREY).convert("P"),
        {"bytes": file.getvalue(), "path": None},
        GREY[None],
        saved(tmp_path, "e.png", GREY.astype(np.uint16) * 257),
        saved(tmp_path, "f.tif", (GREY.astype(np.uint16) * 257).astype(">u2")),
    ]
    images = pickle.loads(pickle.dumps(Images(cells, folder=tmp_path)))
    assert stacked(images).shape == (9, 1, 8, 8) and stacked(images).dtype == np.float32
    assert np.abs(stacked(images) - GREY / 255).max() < 1e-6
    assert all(np.array_equal(image, GREY) for image in images)
    assert len(set(images.keys[:7])) == 1 and images.notes == []


def test_mixed_sizes_and_colours_share_one_shape():
    images = Images([Image.fromarray(COLOUR), Image.new("L", (300, 200), 51)])
    assert images.sizes.tolist() == [[8, 8], [200, 300]] and images[1].mode == "RGB"
    assert np.allclose(stacked(images)[0], COLOUR.transpose(2, 0, 1) / 255)
    assert np.allclose(stacked(images.take([1])), np.full((1, 3, 8, 8), 0.2))


def test_deep_images_share_a_scale_that_clips_nothing(tmp_path):
    levels = [300, 1000, 4000]
    names = [saved(tmp_path, f"{v}.png", np.full((5, 9), v, np.uint16)) for v in levels]
    images = Images(names, folder=tmp_path)
    assert stacked(images).mean((1, 2, 3)) == pytest.approx(np.divide(levels, 4095))
    assert [image.getpixel((0, 0)) for image in images] == [19, 62, 249]
    again = Images(names[:1], folder=tmp_path, scale=images.scale)
    assert np.array_equal(stacked(again), stacked(images)[:1])
    with pytest.raises(InputError, match=r"'4000\.png' at row index 2, which has pixels outside"):
        Images(names, folder=tmp_path, scale=PixelScale(1, 0, 1023))
    signed = stacked(Images(np.array([-3.0, 0, 2]).reshape(3, 1, 1, 1)))
    assert signed[:, 0, 0, 0] == pytest.approx([1 / 6, 4 / 6, 1])


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_exif_turns_an_image_upright(tmp_path, suffix):
    pixels = np.zeros((600, 1200), np.uint8)
    pixels[:300, :600] = 255  # top left, which a quarter turn clockwise takes to the top right
    exif = Image.Exif()
    exif[0x0112] = 6
    images = Images([saved(tmp_path, f"a.{suffix}", pixels, exif=exif)], folder=tmp_path)
    assert images.sizes.tolist() == [[1200, 600]] and images[0].size == (600, 1200)
    assert stacked(images)[0, 0, ::7, ::7].round(1).tolist() == [[0, 1], [0, 0]]


def test_what_is_not_read_as_it_stands_is_noted(tmp_path):
    drawing = np.zeros((8, 8, 4), np.uint8)
    drawing[0, 0], drawing[0, 1] = (0, 0, 0, 255), (255, 255, 255, 255)
    pages = {"save_all": True, "append_images": [Image.fromarray(GREY)]}
    names = [saved(tmp_path, "a.png", drawing), saved(tmp_path, "b.tif", GREY, **pages)]
    images = Images(names, folder=tmp_path)
    assert np.asarray(images[0])[0, :3].tolist() == [0, 255, 128]
    assert "transparent" in images.notes[0] and "several pages" in images.notes[1]


def header_only(side):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = chunk(b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT")


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("gone.png", "is no file"),
        (None, "is no image"),
        ("cut.png", "cannot be read"),
        ("words.png", "is damaged"),
        ("large.png", "has more than the limit of 64,000,000 pixels"),
        ("huge.png", "has more than the limit"),
        (np.full((2, 2), np.nan), "has pixels that are NaN"),
    ],
)
def test_a_bad_image_names_its_row(tmp_path, cell, cause):
    good = saved(tmp_path, "good.png", COLOUR)
    (tmp_path / "cut.png").write_bytes((tmp_path / good).read_bytes()[:120])
    (tmp_path / "words.png").write_text("not a picture")
    (tmp_path / "large.png").write_bytes(header_only(8001))
    (tmp_path / "huge.png").write_bytes(header_only(100_000))
    column = pd.Series([good, cell, good], ["a", "b", "c"], object, "scan")
    with pytest.raises(InputError, match=f"Column 'scan' has .* at row index 'b', which {cause}"):
        Images(column, folder=tmp_path)


def test_no_pixels_are_kept(tmp_path):
    name = saved(tmp_path, "a.png", np.zeros((500, 500), np.uint8))
    tracemalloc.start()
    images = Images([name] * 60, folder=tmp_path)
    stacked(images)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * 500 * 500 / 3


def test_lists_are_recognised(tmp_path):
    name = saved(tmp_path, "a.PNG", GREY)
    for given in ([name], pd.Series([name]), [tmp_path / name], (Image.fromarray(GREY),)):
        assert kind_of(given) == "images"
    for given in (["one", None], np.array(["one", ""]), pd.Series(["one", None], name="note")):
        assert kind_of(given) == "text"
    for given in ([], [1, 2], np.ones((3, 2)), pd.DataFrame({"a": ["x"]}), "a.csv", [GREY]):
        assert kind_of(given) is None


@pytest.mark.parametrize(
    ("cells", "use", "used"),
    [
        ([f"Slept badly for {i} nights" for i in range(90)], "data.text=x", False),
        ([f"昨夜は{i}時間しか眠れなかった" for i in range(90)], "data.text=x", False),
        ([f"Slept badly for {i % 30} nights" for i in range(90)], "data.text=x", True),
        ([f"Slept badly for {i} nights" for i in range(9)] + [None] * 81, "data.text=x", True),
        ([f"scans\\{i}.JPG" for i in range(90)], "data.images=x", False),
        ([f"{i % 3}.png" for i in range(90)], "data.images=x", True),
        ([Image.fromarray(GREY)] * 90, "data.images=x", False),
        (["Some college, but no degree", "A degree of some kind"] * 45, None, True),
    ],
)
def test_text_and_images_that_nobody_named_are_announced(cells, use, used):
    frame = pd.DataFrame({"t": [0, 0, 1, 1, 1] * 18, "y": np.arange(90) % 7.0})
    frame["x"] = np.fromiter(cells, object)
    design = prepare(frame, "t", "y")
    notes = [note for note in design.warnings if "'x' holds" in note]
    assert design.encoder.covariates == ["x"] * used and len(notes) == bool(use)
    assert all(use in note and ("is left out" in note) != used for note in notes)
