"""The benchmark. Every ratio compares the best rounds of two sides that took turns in this run."""

import argparse
import tempfile
from pathlib import Path

from azure_blobs import azure
from disk import jobs, large, single, small, start
from formats import formats
from journal import journal
from measure import Bench
from night import night
from rclone import rclone
from requests_sent import requests
from scale import files, huge, objects, questions, versions
from seaweed import s3
from service import downloads, feed, pages, reads, uploads
from sweep import sweep

_QUICK = (large, small, jobs)
_ON_A_DISK = (*_QUICK, single, start, sweep, reads, feed, formats)
_IN_BUCKETS = (s3, rclone, requests, azure, uploads, downloads)
_AT_SCALE = (objects, files, questions, pages, journal, night, huge, versions)
SUITES = {suite.__name__: [suite] for suite in (*_ON_A_DISK, *_IN_BUCKETS, *_AT_SCALE)}
CHOICES = {"quick": list(_QUICK), **SUITES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(CHOICES)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--objects", type=int, default=100_000, help="for objects, journal and night"
    )
    parser.add_argument("--files", type=int, default=200_000, help="for the suite files")
    parser.add_argument("--plot", metavar="FILE.svg", help="for the ratios of the suite sweep")
    parser.add_argument("--folder", help="on the disk to measure; it needs 30 GB free")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - CHOICES.keys():
        parser.error(f"there is no suite {min(unknown)}")
    if min(arguments.objects, arguments.files) < 100:
        parser.error("--objects and --files must be at least 100")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        bench = Bench(
            Path(folder), arguments.rounds, arguments.plot, arguments.objects, arguments.files
        )
        for name in arguments.suites or SUITES:
            for suite in CHOICES[name]:
                suite(bench)
    print(f"\nTargets missed: {bench.missed}")


if __name__ == "__main__":
    main()
