"""Small compressed tar files whose headers would take a great deal of memory."""

import gzip
import tarfile

from .files import MIB


def header(name, size=0, kind=tarfile.REGTYPE):
    info = tarfile.TarInfo(name)
    info.size, info.type = size, kind
    return info.tobuf(tarfile.GNU_FORMAT)


def entry(data, kind=tarfile.XHDTYPE, name="x"):
    return header(name, len(data), kind) + data + bytes(-len(data) % 512)


def record(key, value):
    body = b" %s=%s\n" % (key, value)
    length = len(body) + len(str(len(body) + len(str(len(body)))))
    return b"%d%s" % (length, body)


def patched(block, at, data):
    block = bytearray(block)
    block[at : at + len(data)], block[148:156] = data, b" " * 8
    block[148:155] = b"%06o\0" % sum(block)
    return bytes(block)


def _times(data, times=1):
    return gzip.compress(data, 1) * times


FILE, END = header("a"), bytes(1024)
_SPARSE = record(b"GNU.sparse.realsize", b"1")
_SPARSE_1 = _SPARSE + record(b"GNU.sparse.major", b"1") + record(b"GNU.sparse.minor", b"0")


def _huge(kind):
    return lambda: _times(header("x", 800 * MIB, kind)) + _times(bytes(MIB), 800) + _times(FILE)


def _chain(kind):
    return lambda: _times(entry(record(b"comment", b"x" * 3 * MIB), kind), 250) + _times(FILE)


def _map_in_data():
    start = entry(_SPARSE_1) + header("a", 9 + 400 * MIB) + b"%d\n" % (50 * MIB)
    return _times(start) + _times(b"999\n" * (MIB // 4), 400)


def _map_in_headers():
    start = patched(header("a", 0, tarfile.GNUTYPE_SPARSE), 482, b"\1")
    return _times(start) + _times((b"00000007777\0" * 42 + b"\1" + bytes(7)) * 2048, 800)


def _global_headers():
    keys = (b"".join(record(b"%d.%d" % (n, k), b"") for k in range(20_000)) for n in range(10))
    return _times(b"".join(entry(each, tarfile.XGLTYPE) + FILE for each in keys), 20)


def _named(name, times):
    return lambda: _times(entry(name, tarfile.GNUTYPE_LONGNAME) + FILE, times)


HOSTILE = {
    "pax header": _huge(tarfile.XHDTYPE),
    "global header": _huge(tarfile.XGLTYPE),
    "long name": _huge(tarfile.GNUTYPE_LONGNAME),
    "long link": _huge(tarfile.GNUTYPE_LONGLINK),
    "chain of pax headers": _chain(tarfile.XHDTYPE),
    "chain of long names": _chain(tarfile.GNUTYPE_LONGNAME),
    "many long names": _named(b"x" * 3 * MIB, 250),
    "deep name": _named(b"x/" * 100_000 + b"x", 1),
    "many global headers": _global_headers,
    "map in the data": _map_in_data,
    "map in the headers": _map_in_headers,
    "maps in pax headers": lambda: _times(
        entry(_SPARSE + record(b"GNU.sparse.map", b"999," * MIB + b"1,1")) + FILE, 200
    ),
}
