"""The logger `ocflstore`, which is silent until a program gives it a handler."""

import logging
import re

from .display import escaped

_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*@|(?<=Signature=)[^&\s]+|(?<=Security-Token=)[^&\s]+")


def _one_plain_line(record: logging.LogRecord) -> bool:
    """Identifiers and messages are users' text, which must not begin a line of its own."""
    record.msg, record.args = escaped(_CREDENTIALS.sub("***", record.getMessage())), ()
    return True


log = logging.getLogger("ocflstore")
log.addHandler(logging.NullHandler())
log.addFilter(_one_plain_line)
