"""A Ceph cluster of one monitor and one disk in memory, with its S3 gateway, on loopback."""

import os
import subprocess
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .servers import free_ports, running, serving

_CONFIGURATION = """\
[global]
fsid = {fsid}
mon host = [v2:127.0.0.1:{monitor}]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
ms bind msgr1 = false
run dir = {folder}
admin socket =
pid file =
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
mon data = {folder}/mon
osd data = {folder}/osd
rgw data = {folder}/rgw
crash dir = {folder}/crash
osd objectstore = memstore
memstore device bytes = 8589934592
osd pool default size = 1
osd pool default pg num = 8
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
rgw frontends = beast endpoint=127.0.0.1:{port} tcp_nodelay=1
rgw user max buckets = 0
rgw override bucket index max shards = 1
"""


@contextmanager
def radosgw(folder):
    port, monitor = free_ports(2)
    for name in ("mon", "osd", "rgw"):
        Path(folder, name).mkdir()
    fsid, file, monitors = uuid.uuid4(), Path(folder, "ceph.conf"), Path(folder, "monmap")
    file.write_text(_CONFIGURATION.format(fsid=fsid, monitor=monitor, folder=folder, port=port))
    settings = {"CEPH_CONF": str(file)}

    def run(line):
        environment = os.environ | settings
        subprocess.run(line.split(), env=environment, check=True, capture_output=True, timeout=90)

    with ExitStack() as stack:
        run(f"monmaptool --create --fsid {fsid} --addv a [v2:127.0.0.1:{monitor}] {monitors}")
        run(f"ceph-mon --mkfs -i a --monmap {monitors}")
        stack.enter_context(running(["ceph-mon", "-f", "-i", "a"], folder, lambda: None, settings))
        run("ceph osd create")
        run("ceph-osd -i 0 --mkfs")
        stack.enter_context(running(["ceph-osd", "-f", "-i", "0"], folder, lambda: None, settings))
        keys = "--access-key test --secret-key testtest"
        run(f"radosgw-admin user create --uid t --display-name t {keys}")
        yield stack.enter_context(
            serving(["radosgw", "-f", "-n", "client.rgw"], port, folder, settings)
        )
