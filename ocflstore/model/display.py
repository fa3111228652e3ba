"""Names and numbers as people read them."""

import os
import re
import shlex
import sys
from typing import Any
from unicodedata import normalize
from urllib.parse import quote

# Controls, and the marks that reorder text, could make a terminal show something else.
_UNPRINTABLE = "[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"


def escaped(text: str) -> str:
    def replacement(match: re.Match[str]) -> str:
        if "\udc80" <= match[0] <= "\udcff":  # a byte that is not UTF-8
            return f"\\x{ord(match[0]) - 0xDC00:02x}"
        return repr(match[0])[1:-1]

    return text if text.isprintable() else re.sub(_UNPRINTABLE, replacement, text)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def size(number: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if number < 1024:
            return f"{number:.{0 if unit == 'B' else 1}f} {unit}"
        number /= 1024
    return f"{number:.1f} TiB"


def plain(value: Any) -> Any:
    """Results as the dictionaries and lists that JSON has."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif hasattr(value, "__dataclass_fields__"):
        value = vars(value)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def few(texts: list[str], separator: str = ", ") -> str:
    """The first ten, and how many more there are."""
    more = [f"and {len(texts) - 10:,} more"] if len(texts) > 10 else []
    return separator.join([*texts[:10], *more])


def shell_word(word: str) -> str:
    """Quote a word for a shell. An unprintable one gets the `$'...'` escapes of bash and zsh."""
    if sys.platform == "win32":
        return _windows_word(word)
    if escaped(word) == word:
        return shlex.quote(word)
    plain = range(32, 127)
    codes = word.encode(errors="surrogateescape")
    return "$'{}'".format(
        "".join(chr(c) if c in plain and chr(c) not in "'\\" else f"\\x{c:02x}" for c in codes)
    )


def _windows_word(word: str) -> str:
    """For the Command Prompt, which takes `=` for a space, and expands `%NAME%` even in quotes."""
    if re.fullmatch(r"[\w./:\\-]+", word):
        return word
    # A quote after a percent sign keeps what follows from being a variable's name.
    pieces = re.split(r"%(?=[A-Za-z_][\w()]*[%:])", word)
    # Backslashes are doubled only before a quote, and inside quotes a doubled quote is one.
    doubled = (re.sub(r'(\\*)("|$)', r"\1\1\2\2", piece) for piece in pieces)
    return "%".join(f'"{piece}"' for piece in doubled)


def _path_word(path: str) -> str:
    """The Command Prompt's own commands take a slash for the start of an option."""
    return shell_word(os.path.normpath(path))


def move_command(source: str, target: str) -> str:
    """For absolute paths. It replaces no file, or in the Command Prompt asks first."""
    name = "move" if sys.platform == "win32" else "mv -n"
    return f"{name} {_path_word(source)} {_path_word(target)}"


def rmdir_command(folder: str) -> str:
    """For an absolute path. It fails unless the folder is empty."""
    return f"rmdir {_path_word(folder)}"


def attachment(name: str) -> str:
    """The header that has a browser save a download under this name, or a harmless likeness."""
    name = escaped(name).replace("\\", "_").replace("/", "_")
    plain = re.sub(
        r"[^\w .,()+=@-]", "_", re.sub(r"[\u0300-\u036f]", "", normalize("NFD", name)), flags=re.A
    )
    names = f"filename=\"{plain}\"; filename*=UTF-8''{quote(name, '')}"
    return f"attachment; {names}"
