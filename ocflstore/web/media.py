"""What a browser may be told that a stored file is."""

import mimetypes
import re

from ..model.paths import base_name
from ..store.descriptions import FileInfo

_IMAGE_BYTES = 32 << 20
_IMAGES = {f"image/{kind}" for kind in ("png", "jpeg", "gif", "webp", "avif", "bmp", "svg+xml")}
_INERT = re.compile(r"(image|audio|video)/.*|application/(pdf|zip|json)|text/(plain|csv)")
_PLAYABLE = {
    **dict.fromkeys((".mp4", ".m4v"), "video/mp4"),
    **dict.fromkeys((".ogg", ".oga", ".opus"), "audio/ogg"),
    ".webm": "video/webm",
    ".ogv": "video/ogg",
    ".mov": "video/quicktime",
    ".mkv": "video/x-matroska",
    ".mp3": "audio/mpeg",
    ".m4a": "audio/mp4",
    ".aac": "audio/aac",
    ".wav": "audio/wav",
    ".flac": "audio/flac",
}
_types = mimetypes.MimeTypes()  # without this machine's own table
for _extension, _type in {".webp": "image/webp", **_PLAYABLE}.items():
    _types.add_type(_type, _extension)


def media_type(path: str) -> str:
    """Give only types that a browser does not run as a page or script. SVG is sandboxed."""
    found, packing = _types.guess_type("x" + re.sub(r".*(?=\.)", "", base_name(path).lower()))
    return (
        found if found and not packing and _INERT.fullmatch(found) else "application/octet-stream"
    )


def is_image(file: FileInfo) -> bool:
    return media_type(file.path) in _IMAGES and file.size <= _IMAGE_BYTES


def player_for(path: str) -> str | None:
    """`audio` or `video`, if some browsers can play it."""
    found = media_type(path)
    return found.partition("/")[0] if found in _PLAYABLE.values() else None
