"""The names of files on this machine, as text and as bytes."""


def encode_name(name: str) -> bytes:
    """Names are UTF-8 on disk, whatever the locale says."""
    return name.encode("utf-8", "surrogateescape")


def decode_name(name: bytes) -> str:
    return name.decode("utf-8", "surrogateescape")
