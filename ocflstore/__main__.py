import os
import sys

# `python -m` imports from the current folder first, and that may hold stored or deposited files.
if not sys.flags.safe_path and os.path.realpath(sys.path[0]) == os.path.realpath("."):
    del sys.path[0]

from .cli import main

main()
