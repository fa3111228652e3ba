"""The ZIP rules that Research Object Bundles and iiRDS packages share."""

from ..model import limits
from ..model.paths import join
from ..model.text import decode_legacy
from ..transfer.trees.tree import Tree
from .layer import Layer

MIMETYPE = "mimetype"
_LONGEST_MIMETYPE = 512
_STORED, _DEFLATED = 0, 8


def stated_mimetype(tree: Tree) -> str | None:
    """The text of the `mimetype` file, exactly."""
    if MIMETYPE not in tree.files or (tree.files[MIMETYPE] or 0) > _LONGEST_MIMETYPE:
        return None
    return decode_legacy(tree.read(MIMETYPE, limits.METADATA_BYTES))


def media_type(tree: Tree) -> str:
    """What the `mimetype` file means, whichever editor has saved it."""
    text = (stated_mimetype(tree) or "").replace("\0", "")
    return text.lstrip("ï»¿ÿþ").strip().lower()


def check_zip(layer: Layer, mimetype_code: str, entries_code: str) -> None:
    """An unpacked package may lack `mimetype`; an archive may not."""
    from ..transfer.trees.zip import ZipTree

    text, archive = stated_mimetype(layer.tree), layer.archive
    if text is not None and not (text.isascii() and text.isprintable() and text == text.strip()):
        layer.warn(mimetype_code, "this must be ASCII, with no padding or line end", MIMETYPE)
    if not isinstance(archive, ZipTree):
        return
    first = archive.entries[0] if archive.entries else None
    if first is None or first.filename != join(archive.top_folder or "", MIMETYPE):
        layer.warn(mimetype_code, "the first entry of the ZIP file must be mimetype")
    elif first.compress_type != _STORED:
        layer.warn(mimetype_code, "this entry must not be compressed", MIMETYPE)
    elif archive.first_extra_length():
        layer.warn(mimetype_code, "this entry must have no extra field", MIMETYPE)
    if not archive.has_utf8_names():
        layer.warn(entries_code, "the names of entries must be UTF-8")
    if any(entry.compress_type not in (_STORED, _DEFLATED) for entry in archive.entries):
        layer.warn(entries_code, "entries must be stored or deflated")
