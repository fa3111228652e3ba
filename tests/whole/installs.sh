#!/bin/sh
# Installs the last commit from a wheel and from a git URL, with the named extras,
# or else with each extra and with none.
# Each installation must then run a night outside the checkout, and use its extra.
set -eu
project=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 XDG_STATE_HOME="$work/state"
python=${PYTHON:-python3}
git_url="git+file://localhost$project"
"$python" -m venv builder
builder/bin/pip wheel --no-deps "$git_url"
wheel_url="file://$(echo "$work"/ocflstore-*.whl)"

use_extra() {
    case $1 in
    7z) python -c 'import py7zr; z = py7zr.SevenZipFile("a.7z", "w"); z.writestr("1", "b"); z.close()'
        ocflstore put a.7z b:2 --unpack
        ocflstore cat b:2 b ;;
    azure) python -c 'import azure.identity, ocflstore.backends.azure' ;;
    cluster) python -c 'import distributed, ocflstore as o
loopback = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
with distributed.Client(processes=False, **loopback) as client:
    assert o.audit(o.Store.open("root"), executor=client.get_executor()).ok' ;;
    formats) ocflstore formats | grep "Plain Text File" ;;
    fs) python -c 'import fs, ocflstore as o; assert "a:1" in o.Store.open(fs.open_fs("root"))' ;;
    fsspec) python -c 'import fsspec; assert fsspec.filesystem("ocfl", root="root", id="a:1").cat("a.txt")' ;;
    web) python -c 'import ocflstore as o
assert o.wsgi_application(o.Store.open("root")).test_client().get("/").status_code == 200' ;;
    esac
}

[ $# -gt 0 ] || set -- "" 7z azure cluster formats fs fsspec web
for extra in "$@"; do
    "$python" -m venv --clear --without-pip venv
    for url in "$wheel_url" "$git_url"; do
        builder/bin/pip --python venv install --no-compile "ocflstore${extra:+[$extra]} @ $url"
        (
            export PATH="$work/venv/bin:$PATH" OCFLSTORE_ROOT=root XDG_CACHE_HOME="$work/trial/cache"
            mkdir trial && cd trial
            sh "$project/examples/night.sh" >night.txt 2>&1 || { cat night.txt >&2 && exit 1; }
            grep "1 object mended" night.txt
            echo "Dear Ada" | ocflstore put - a:1 --name a.txt --init
            use_extra "$extra"
        ) >/dev/null
        rm -r trial
        builder/bin/pip --python venv uninstall --yes ocflstore
        echo "It works with ${extra:-no extra}, from $url"
    done
done
