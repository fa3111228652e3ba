#!/bin/sh
# Runs tests with Windows Python under Wine, which it sets up in FOLDER: wine.sh FOLDER [ARGUMENTS]
set -eu
home=$1
shift
for program in wine micromamba; do
    command -v $program >/dev/null || { echo "this needs $program; see docs/architecture.md" >&2 && exit 2; }
done
export WINEPREFIX="$home/prefix" WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml=" LANG=C.UTF-8
packages=$home/python/Lib/site-packages

if ! cmp -s pyproject.toml "$home/installed"; then
    rm -rf "$home" && mkdir -p "$home"
    wine winecfg -v win10 >/dev/null 2>&1 &
    micromamba create --quiet --yes --no-pyc --prefix "$home/python" --platform win-64 \
        --override-channels --channel conda-forge python=3.13 >/dev/null
    rm "$home/python/DLLs/_wmi.pyd" # it crashes Wine 8
    # Without pyoxigraph, which Wine 8 cannot load.
    python -m pip install --quiet --disable-pip-version-check --no-compile --no-warn-conflicts \
        --target "$packages" --platform win_amd64 --python-version 3.13 --only-binary :all: \
        --constraint constraints.txt backports.zstd boto3 click colorama flask hypothesis inflate64 \
        jinja2 orjson pytest pytest-timeout pytest-xdist rich waitress
    wait
    cp pyproject.toml "$home/installed"
fi
# Several checkouts may share this Python, and each run tests its own.
printf 'Z:%s\n' "$PWD" "$PWD/layouts" "$PWD/tests" >"$packages/ocflstore.pth"

# The two platforms each read and extend what the other has written there.
exchange=$WINEPREFIX/drive_c/exchange
rm -rf "$exchange"
PYTHONPATH=tests python tests/windows/exchange.py "$exchange" linux
[ $# -gt 0 ] || set -- $(grep -v '^#' tests/windows/suite.txt)
scratch=$(mktemp -d -p "$([ -w /dev/shm ] && echo /dev/shm || echo "$home")")
trap 'rm -rf "$scratch"' EXIT
# Python fails to start there if its output is a plain file.
{
    wine "$home/python/python.exe" tests/windows/exchange.py 'C:\exchange' windows &&
        wine "$home/python/python.exe" -m pytest --quiet -p no:cacheprovider \
            --numprocesses "$(nproc)" --dist worksteal --basetemp "Z:$scratch/t" "$@" &&
        touch "$scratch/passed"
} 2>&1 </dev/null | cat
[ -f "$scratch/passed" ]
PYTHONPATH=tests python tests/windows/exchange.py "$exchange" linux-again
