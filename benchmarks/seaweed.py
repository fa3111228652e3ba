"""On SeaweedFS, beside boto3's own transfers."""

import os

from lines import ID, put
from measure import MIB, Bench, make_files, ours, peer, shell


def s3(bench: Bench) -> None:
    from support import servers

    (home := bench.folder / "server").mkdir()
    with servers.seaweed(home) as endpoint:
        os.environ.update(servers.CREDENTIALS, AWS_ENDPOINT_URL=endpoint)
        bucket = servers.new_bucket(servers.client_for(endpoint))
        for name, count, size in (("8 x 32 MiB", 8, 32 * MIB), ("1,000 x 4 KiB", 1000, 4096)):
            source = make_files(bench.folder / "source", count, size)
            root = f"s3://{bucket}/root-{count}"
            shell(put(source, root))
            shell(peer("boto3_transfer", "up", bucket, f"bare-{count}/", source))
            times = bench.race(
                {
                    "put": ours("put", source, "urn:example:new-NUMBER", "-r", root),
                    "up": peer("boto3_transfer", "up", bucket, "NUMBER", source),
                    "get": ours("get", ID, "OUT", "-r", root),
                    "down": peer("boto3_transfer", "down", bucket, f"bare-{count}/", "OUT")
                    + " && sync",
                }
            )
            for work, bare in (("put", "up"), ("get", "down")):
                bench.at_least(f"{work} on S3, {name}", times[work], "boto3", times[bare], 0.9)
            bench.remove(source)
        source, root = make_files(bench.folder / "source", 1, 1024 * MIB), f"s3://{bucket}/big"
        bench.memory("put on S3, 1 GiB", put(source, root), None)
        bench.memory("get on S3, 1 GiB", ours("get", ID, home / "out", "-r", root), None)
    bench.remove(home, source)
