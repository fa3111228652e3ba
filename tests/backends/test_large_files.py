import errno
import fcntl
import os
import tempfile
from pathlib import Path

import pytest

from ocflstore import StorageError, Store
from ocflstore.backends.local import linux
from support.files import ID, MIB, make_folder, noise, read_folder
from support.oracle import assert_sound
from support.steps import intercept


@pytest.mark.parametrize("refusal", [None, errno.EINVAL, errno.ENOSPC])
@pytest.mark.parametrize("size", [200_000, MIB, 3 * MIB + 4096, 16 * MIB, 21 * MIB + 5])
@pytest.mark.slow
def test_large_files_written_past_the_page_cache(size, refusal, monkeypatch):
    def refuse(name, descriptor, *_):
        is_direct = name == "write" and fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DIRECT
        if refusal and is_direct and (size < 16 * MIB or os.lseek(descriptor, 0, os.SEEK_CUR)):
            raise OSError(refusal, os.strerror(refusal))

    # The usual temporary folder may be in memory, where there are no such writes.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:
        top, data = Path(name), noise(size)
        with (top / "probe").open("wb") as probe:
            if not linux.begin_direct(probe.fileno()):
                pytest.skip("/var/tmp is neither ext4 nor XFS")
        store, source = Store.create(top / "root"), make_folder(top / "source", {"a": data})
        intercept(refuse, monkeypatch.setattr)
        if refusal == errno.ENOSPC:
            with pytest.raises(StorageError, match="free some space"):
                store.put(source, ID)
            assert ID not in store
        else:
            store.put(source, ID)
            store.get(ID, top / "out")
            assert read_folder(top / "out") == {"a": data}
        assert_sound(top / "root")
