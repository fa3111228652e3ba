"""Finding out, on scratch keys, which conditions a store really keeps."""

from collections.abc import Callable
from contextlib import suppress

from ...model.errors import PreconditionError, StorageError
from ...storage import Write
from ..base import Conditions
from ..patience import ATTEMPTS
from .notes import new_note
from .requests import Requests
from .transfers import putting

# Another writer's tidying can remove a scratch key, and so let one wrong write pass.
_PROOFS_OF_A_FAULT = 3


def probe(requests: Requests, keys: tuple[str, str], data: Callable[[], bytes]) -> Conditions:
    """Both `keys` are absent. `data` gives other bytes at each call."""
    key, absent = keys

    def put(key: str, expected: str | None) -> str | None:
        write = Write(key, expected, new_note())
        with suppress(PreconditionError):
            return requests.conclude(write, putting(requests, write, data()))
        return None

    faults = 0
    for _ in range(ATTEMPTS):
        if first := put(key, None):
            is_faulty = bool(put(key, None))
            if not is_faulty and put(key, first):
                if not put(key, first):
                    before = requests.uncertain_requests()
                    is_written = bool(put(absent, first))
                    return Conditions("", is_written or requests.uncertain_requests() > before)
                is_faulty = True
            faults += is_faulty
        if faults == _PROOFS_OF_A_FAULT:
            return Conditions("ignores")
        requests.delete(key)
    raise StorageError(f"{requests.describe(key)} keeps changing, or cannot be replaced; try again")
