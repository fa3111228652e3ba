"""Previews of texts and pictures."""

import io

import pytest
from PIL import Image

from support.files import ID
from support.serving import client, links_in, text_of

RUSSIAN, JAPANESE = "Протокол заседания и приказ", "会議の議事録です。"
WESTERN = "„Grüße“ für l’été — 20 °C, informação"


def view(local, data, name="a", **query):
    store = local.create()
    store.put(data, ID, name=name)
    web = client(store)
    return web, web.get("/view", query_string={"id": ID, "path": name, **query})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_text(local, encoding):
    assert (
        f"{WESTERN}\n&lt;b&gt;</pre>" in view(local, f"{WESTERN}\r\n<b>".encode(encoding))[1].text
    )


@pytest.mark.parametrize(
    "start", ["<?xml version='1.0' encoding='{}'?>", '<html><meta charset="{}">']
)
@pytest.mark.parametrize(("text", "encoding"), [(RUSSIAN, "windows-1251"), (JAPANESE, "Shift_JIS")])
def test_a_text_that_declares_its_encoding(local, start, text, encoding):
    assert text in view(local, (start.format(encoding) + text).encode(encoding))[1].text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (RUSSIAN, "cp1251"),
        (RUSSIAN, "koi8-r"),
        (JAPANESE, "cp932"),
        ("Zażółć gęślą jaźń", "cp1250"),
        ("Größe der Bücher", "cp850"),
    ],
)
def test_a_text_in_an_unknown_encoding_is_shown_once_that_is_chosen(local, text, encoding):
    web, page = view(local, text.encode(encoding))
    assert "<pre>" not in page.text and f'value="{encoding}"' in page.text
    assert text in web.get(f"/view?id={ID}&path=a&encoding={encoding}").text


def picture(mode, form, size=(60, 40), **options):
    """Its left half is dark, and its right half light."""
    image = Image.new("L", size, 230)
    image.paste(20, (0, 0, size[0] // 2, size[1]))
    if mode == "I;16":
        image = image.convert("I").point(lambda value: value * 257)
    image.convert(mode, dither=Image.Dither.NONE).save(data := io.BytesIO(), form, **options)
    return data.getvalue()


@pytest.mark.parametrize(
    ("mode", "form", "options"),
    [
        ("RGB", "TIFF", {"compression": "tiff_lzw"}),
        ("1", "TIFF", {"compression": "group4"}),
        ("I;16", "TIFF", {}),
        ("CMYK", "TIFF", {}),
        ("RGBA", "JPEG2000", {}),
        ("L", "JPEG2000", {"size": (3301, 2001)}),
    ],
)
def test_a_picture(local, mode, form, options):
    web, page = view(local, picture(mode, form, **options), "scan")
    (link,) = (x for x in links_in(page) if x.startswith("preview"))
    shown = Image.open(io.BytesIO(web.get(f"/{link}").data)).convert("L")
    assert max(shown.size) <= 1600
    assert shown.getpixel((5, 5)) < 50 and shown.getpixel((shown.width - 5, 5)) > 200
    local.open().purge(ID, reason="private")
    assert web.get(f"/{link}").status_code == 404


@pytest.mark.parametrize(
    ("limit", "value"),
    [
        ("PIXELS", 99),
        ("BYTES", 99),
        ("SECONDS", 0),
        pytest.param("MEMORY", 99, marks=pytest.mark.posix),
    ],
)
def test_a_picture_beyond_a_limit(local, monkeypatch, limit, value):
    monkeypatch.setenv(variable := f"OCFLSTORE_MAX_PREVIEW_{limit}", str(value))
    data = picture("RGB", "TIFF", (3000, 3000), compression="tiff_lzw")
    assert f"set {variable}" in text_of(view(local, data)[1])


def test_a_broken_picture(local):
    assert "cannot be decoded" in text_of(view(local, picture("RGB", "TIFF")[:50])[1])
