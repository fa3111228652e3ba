"""On MinIO, beside a compiled client: rclone with 16 transfers."""

import os
from pathlib import Path

from lines import ID, ingest_line, put
from measure import MIB, Bench, command, make_files, ours, peer, shell

_FEW, _MANY = 300, 2000


def _rclone(*arguments: object) -> str:
    from support import servers

    return command(servers.program("rclone"), *arguments)


def _copy(source: object, target: object) -> str:
    return _rclone("copy", "--transfers", 16, source, target)


def _use(endpoint: str) -> None:
    os.environ.update(AWS_ENDPOINT_URL=endpoint, RCLONE_S3_ENDPOINT=endpoint)


def _compare(bench: Bench, work: str, own: str, other: str, most: float, rounds: int) -> None:
    """The processor time is the client's alone, since the server is still running."""
    times = bench.race({"ours": own, "rclone": other}, rounds)
    bench.at_most(work, times["ours"], "rclone", times["rclone"], most)
    used = times["ours"].of_processor(), times["rclone"].of_processor()
    bench.at_most(f"{work}, processor time", used[0], "rclone", used[1], None)


def _prepare(bench: Bench, bucket: str) -> tuple[Path, Path]:
    """Fill the bucket with what is read, and return the sources of what is written."""
    small = make_files(bench.folder / "small", 2000, 4096)
    shell(put(small, f"s3://{bucket}/small"))
    shell(_copy(small, f":s3:{bucket}/small-bare"))
    for count in (_FEW, _MANY):
        drop = make_files(bench.folder / f"drop-{count}", 4 * count, 4096, per_folder=4)
        shell(ingest_line(drop, root := bench.folder / "root"))
        shell(f"{_copy(root, f':s3:{bucket}/objects-{count}')} --no-check-dest --s3-no-head")
        bench.remove(root)
    bench.remove(drop)
    return small, bench.folder / f"drop-{_FEW}"


def _small(bench: Bench, bucket: str, sources: tuple[Path, Path], where: str, rounds: int) -> None:
    small, drop = sources
    url, remote = f"s3://{bucket}", f":s3:{bucket}"
    # These options make rclone's listing a flat one, with no request for each file.
    listing = _rclone("lsf", "-R", "--files-only", "--fast-list", "--use-server-modtime")
    rows = {
        "get, 2,000 x 4 KiB": (
            ours("get", ID, "OUT", "-r", f"{url}/small"),
            _copy(f"{remote}/small-bare", "OUT") + " && sync",
            1.5,
        ),
        "put, 2,000 x 4 KiB": (put(small, f"{url}/NUMBER"), _copy(small, f"{remote}/NUMBER"), 1.2),
        **{
            f"ls, {count:,} objects": (
                ours("ls", "-r", f"{url}/objects-{count}"),
                f"{listing} {remote}/objects-{count}",
                1.5,
            )
            for count in (_FEW, _MANY)
        },
        f"ingest, {_FEW} objects of four files": (
            ingest_line(drop, f"{url}/NUMBER"),
            _copy(drop, f"{remote}/NUMBER"),
            4,
        ),
    }
    for work, (own, other, most) in rows.items():
        if work.startswith("ls"):
            shell(other)  # Otherwise, the first client alone would wait for the server's disk.
        _compare(bench, f"{work}, {where}", own, other, most, rounds)


def _large(bench: Bench, bucket: str, source: Path, name: str, rounds: int) -> None:
    place = f"large-{os.urandom(4).hex()}"
    url, remote = f"s3://{bucket}/{place}", f":s3:{bucket}/{place}"
    shell(put(source, f"{url}/root"))
    shell(_copy(source, f"{remote}/bare"))
    races = {
        "put": {
            "ours": put(source, f"{url}/NUMBER"),
            "boto3": peer("boto3_transfer", "up", bucket, f"{place}/NUMBER", source),
            "rclone": _copy(source, f"{remote}/NUMBER"),
        },
        "get": {
            "ours": ours("get", ID, "OUT", "-r", f"{url}/root"),
            "boto3": peer("boto3_transfer", "down", bucket, f"{place}/bare/", "OUT") + " && sync",
            "rclone": _copy(f"{remote}/bare", "OUT") + " && sync",
        },
    }
    for work, lines in races.items():
        times = bench.race(lines, rounds)
        best = min(("boto3", "rclone"), key=lambda client: times[client].best)
        bench.at_least(f"{work}, {name}", times["ours"], f"{best}, the faster", times[best], 0.9)
        used = times["ours"].of_processor(), times[best].of_processor()
        bench.at_most(f"{work}, {name}, processor time", used[0], best, used[1], None)


def rclone(bench: Bench) -> None:
    from support import proxy, servers

    if not (servers.program("minio") and servers.program("rclone")):
        raise SystemExit("this suite needs the programs minio and rclone")
    rounds = min(3, bench.rounds)
    (home := bench.folder / "server").mkdir()
    os.environ.update(servers.CREDENTIALS, RCLONE_CONFIG=os.devnull)
    os.environ.update(RCLONE_S3_PROVIDER="Minio", RCLONE_S3_ENV_AUTH="true")
    with servers.minio(home) as direct, proxy.proxy(direct, delay=0.03) as distant:
        _use(direct)
        bucket = servers.new_bucket(servers.client_for(direct))
        sources = _prepare(bench, bucket)
        several = make_files(bench.folder / "several", 8, 32 * MIB)
        for endpoint, where, turns in ((direct, "loopback", rounds), (distant, "30 ms away", 1)):
            _use(endpoint)
            _small(bench, bucket, sources, where, turns)
            _large(bench, bucket, several, f"8 x 32 MiB, {where}", turns)
        _use(direct)
        single, root = make_files(bench.folder / "single", 1, 1024 * MIB), f"s3://{bucket}/single"
        _large(bench, bucket, single, "1 GiB, loopback", 1)
        bench.memory("put on MinIO, 1 GiB", put(single, root), 156)
        bench.memory("get on MinIO, 1 GiB", ours("get", ID, home / "out", "-r", root), 230)
    bench.remove(home, several, single, *sources)
