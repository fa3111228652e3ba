"""How often, and after what pause, a request to a server is sent again."""

import random
import time

ATTEMPTS = 8
ATTEMPTS_WHEN_THROTTLED = 48
"""With the pauses of `back_off`, these last about five minutes."""


def back_off(attempt: int) -> None:
    time.sleep(random.uniform(0.5, 1) * min(0.025 * 2**attempt, 10))
