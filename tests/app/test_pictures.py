"""Pictures: their folders, their names in a table, and their files."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from torch_adacrr.app.reading.pictures import open_picture

from .conftest import right, save_picture, tiny_model

KINDS = ["moth", "wasp"]


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ("{split}/{kind}", ()),
        ("insects/{split}/{kind}", ()),
        ("seg_{split}/seg_{split}/{kind}", ()),
        ("{kind}/{split}", ()),
        ("{kind}/day {half}", ()),
        ("site {half}/{kind}", ("--label", "subfolder")),
    ],
)
def test_the_classes_are_found_among_the_folders(run, layout, options):
    for number in range(24):
        folder = layout.format(split=("train", "val")[number // 12], half=number // 12, kind=KINDS[number % 2])
        save_picture(f"photos/{folder}/{number}.png", number % 2, number)
    printed = run("fit", "photos", "--out", "out", *tiny_model(), *options)
    cleaned = pd.read_csv("out/cleaned.csv")
    assert right(cleaned, cleaned["path"].str.extract("(moth|wasp)")[0]) == 1
    assert ("--label subfolder" in printed) == ("{half}" in layout)


def test_a_class_may_be_called_train(run):
    for number in range(24):
        save_picture(f"photos/{('train', 'bus')[number % 2]}/own {number % 4}/{number}.png", number % 2, number)
    assert "2 classes: 'bus' 12, 'train' 12" in run("fit", "photos", "--out", "out", *tiny_model())


def test_splits_without_classes_are_doubted(run):
    for number in range(24):
        save_picture(f"photos/{('train', 'val')[number % 2]}/{number}.png", number % 2, number)
    assert "look like splits" in run("fit", "photos", "--out", "out", *tiny_model())


def test_pictures_are_found_without_their_folder_or_ending(run):
    def fit(names, *options, status=0, table="labels.csv"):
        pd.DataFrame({"image": names, "label": KINDS * 12}).to_csv(table, index=False)
        printed = run(
            "fit", table, "--image", "image", "--label", "label", "--out", "out", *model, *options, status=status
        )
        assert status or right(pd.read_csv("out/cleaned.csv"), KINDS * 12) == 1
        return printed

    model = tiny_model()
    for number in range(24):
        save_picture(f"train_images/{number}.{('png', 'JPG')[number % 3 == 0]}", number % 2, number)
    assert "Found 24 pictures by name" in fit(range(24))
    fit([f"train_images\\{number}" for number in range(24)])
    for number in range(24):
        save_picture(f"masks/{number}.png", 2)
    assert "--image-folder" in fit(range(24), status=2)
    fit(range(24), table="train.csv")
    fit(range(24), "--image-folder", "train_images")
    run("predict", "out", "labels.csv", "--image-folder", "train_images", "--out", "new.csv")
    assert pd.read_csv("new.csv")["predicted"].tolist() == KINDS * 12


@pytest.mark.parametrize("format", ["PNG", "TIFF", "PPM"])
def test_sixteen_bits_have_a_fixed_range(format):
    for level in (10, 200):
        content, pixels = io.BytesIO(), np.arange(level, level + 20).reshape(4, 5)
        Image.fromarray((257 * pixels).astype("u2")).save(content, format)
        assert (np.asarray(open_picture(content.getvalue(), 64))[..., 0] == pixels).all()


def test_a_mistyped_tag_costs_neither_the_picture_nor_its_orientation():
    exif, content = Image.Exif(), io.BytesIO()
    exif[0x0112], exif[0x010F] = 6, "maker"
    # The maker's text now stands under the tag of a resolution, which must be a number.
    Image.new("RGB", (40, 20)).save(content, "JPEG", exif=exif.tobytes().replace(b"\x01\x0f", b"\x01\x1a"))
    assert open_picture(content.getvalue(), 64).size == (20, 40)


def test_heic_is_read():
    picture = open_picture(Path(__file__).with_name("red.heic"), 64)
    assert picture.size == (64, 48) and np.allclose(picture.getpixel((9, 9)), (200, 30, 30), atol=8)
