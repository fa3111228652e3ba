"""On Azurite, beside Microsoft's own client."""

import os

from lines import ID, put
from measure import MIB, Bench, make_files, ours, peer, shell


def azure(bench: Bench) -> None:
    from support.azure import azurite, connection_string, service_for

    (home := bench.folder / "server").mkdir()
    with azurite(home) as endpoint:
        os.environ["AZURE_STORAGE_CONNECTION_STRING"] = connection_string(endpoint)
        service_for(endpoint).create_container("bench")
        for name, count, size in (("8 x 32 MiB", 8, 32 * MIB), ("1,000 x 4 KiB", 1000, 4096)):
            source = make_files(bench.folder / "source", count, size)
            shell(put(source, root := f"az://bench/root-{count}"))
            shell(peer("azure_transfer", "up", "bench", f"bare-{count}", source))
            lines = {
                "put": ours("put", source, "new-NUMBER", "-r", root),
                "up": peer("azure_transfer", "up", "bench", "NUMBER", source),
                "get": ours("get", ID, "OUT", "-r", root),
                "down": peer("azure_transfer", "down", "bench", f"bare-{count}/", "OUT")
                + " && sync",
            }
            times = bench.race(lines, min(3, bench.rounds))
            for work, bare in (("put", "up"), ("get", "down")):
                row = f"{work} on Azurite, {name}"
                bench.at_least(row, times[work], "Microsoft's client", times[bare], 0.9)
            bench.remove(source)
        source, root = make_files(bench.folder / "source", 1, 1024 * MIB), "az://bench/big"
        bench.memory("put on Azurite, 1 GiB", put(source, root), None)
        bench.memory("get on Azurite, 1 GiB", ours("get", ID, home / "out", "-r", root), None)
    bench.remove(home, source)
