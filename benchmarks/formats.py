"""Identifying formats, beside pygfried alone on the same files and cores."""

import os
import random
import shutil
import zipfile
from pathlib import Path

from measure import Bench, ours, peer, shell

_PICTURE = Path(__file__).parent.parent / "docs" / "overview.png"


def _mixed_files(drop: Path, objects: int) -> None:
    """Each object has a picture, a text, an XML file, a ZIP file and noise. None repeats."""
    generator, picture = random.Random(0), _PICTURE.read_bytes()
    for number in range(objects):
        (folder := drop / f"{number:05}").mkdir(parents=True)
        text = generator.randbytes(2000).hex(" ")
        (folder / "scan.png").write_bytes(picture[:-100] + b"%08d" % number + picture[-92:])
        (folder / "letter.txt").write_text(text)
        (folder / "record.xml").write_text(f'<?xml version="1.0"?><record>{text}</record>')
        (folder / "data.bin").write_bytes(generator.randbytes(50_000))
        with zipfile.ZipFile(folder / "more.zip", "w") as archive:
            archive.writestr("letter.txt", text)


def formats(bench: Bench) -> None:
    os.environ["XDG_CACHE_HOME"] = str(cache := bench.folder / "cache")
    _mixed_files(drop := bench.folder / "drop", 600)
    shell(ours("ingest", drop, "--init", "-r", root := bench.folder / "root"))
    line = ours("formats", "-r", root)
    lines = {"alone": peer("siegfried", drop), "ours": line}
    times = bench.race(lines, before=lambda: shutil.rmtree(cache, ignore_errors=True))
    bench.at_most("first `formats`, 3,000 files", times["ours"], "pygfried", times["alone"], 1.3)
    times = bench.race({"ours": line, "walk": ours("find", "absent", "-r", root)})
    bench.at_most("second `formats`", times["ours"], "the walk of a `find`", times["walk"], None)
    bench.remove(drop, root, cache)
