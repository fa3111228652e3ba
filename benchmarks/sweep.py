"""`put` and `get` of 1 GiB in files of each size, against hashing or copying them."""

from pathlib import Path

from lines import COPY, FLOOR, ID, copy, put, stored
from measure import MIB, Bench, make_files, ours, peer

KIB, TOTAL, TARGET = 1 << 10, 1 << 30, 1.3
SIZES = (4 * KIB, 32 * KIB, 256 * KIB, MIB, 4 * MIB, 16 * MIB, 128 * MIB, TOTAL)
# Each of these makes up a fifth of the mixture's bytes.
MIXTURE = (20 * KIB, 300 * KIB, 1500 * KIB, 7 * MIB, 100 * MIB)


def _name(size: int) -> str:
    unit, factor = (
        ("GiB", TOTAL) if size >= TOTAL else ("MiB", MIB) if size >= MIB else ("KiB", KIB)
    )
    return f"{size // factor} {unit}"


def sweep(bench: Bench) -> None:
    ratios: dict[str, dict[str, float]] = {"put": {}, "get": {}}
    for name, sizes in {**{_name(size): (size,) for size in SIZES}, "mixed": MIXTURE}.items():
        source = bench.folder / "source"
        for size in sizes:
            make_files(source / str(size), TOTAL // len(sizes) // size, size)
        root, _ = stored(source)
        lines = {FLOOR: peer("floor", source), COPY: copy(source), "put": put(source)}
        lines["get"] = ours("get", ID, "OUT", "-r", root)
        times = bench.race(lines, rounds=min(3, bench.rounds))
        floor = max((FLOOR, COPY), key=lambda line: times[line].best)
        for work, found in ratios.items():
            found[name] = times[work].best / times[floor].best
            files = "a mixture" if sizes is MIXTURE else f"files of {name}"
            bench.at_most(f"{work}, {files}", times[work], floor, times[floor], TARGET)
        bench.remove(source, root)
    if bench.plot:
        Path(bench.plot).write_text(plot(ratios))


def plot(ratios: dict[str, dict[str, float]]) -> str:
    names = list(ratios["put"])
    top = max(2, *(int(ratio) + 1 for found in ratios.values() for ratio in found.values()))

    def x(name: str) -> int:
        return 90 + 68 * names.index(name)

    def y(ratio: float) -> int:
        return round(260 - 220 * ratio / top)

    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 700 300" font-family="sans-serif" '
        'font-size="13" text-anchor="middle"><rect width="700" height="300" fill="white"/>',
        '<text x="350" y="20">Time as a multiple of the floor, by the size of the files</text>',
        *(f'<text x="{x(name)}" y="282">{name}</text>' for name in names),
    ]
    for ratio in (*(half / 2 for half in range(2 * top + 1)), TARGET):
        style = 'stroke="#b3261e" stroke-dasharray="5"' if ratio == TARGET else 'stroke="#ddd"'
        parts.append(f'<path d="M55 {y(ratio)}H660" {style}/>')
        parts.append(f'<text x="32" y="{y(ratio) + 4}">{ratio:g}x</text>')
    for (work, found), colour, at in zip(
        ratios.items(), ("#2f5f9e", "#b36b00"), (620, 655), strict=True
    ):
        points = " ".join(f"{x(name)},{y(found[name])}" for name in names[:-1])
        parts.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>'
        )
        parts += (f'<circle cx="{x(n)}" cy="{y(found[n])}" r="4" fill="{colour}"/>' for n in names)
        parts.append(f'<text x="{at}" y="20" fill="{colour}" font-weight="bold">{work}</text>')
    return "\n".join([*parts, "</svg>\n"])
