#!/bin/sh
# Two nights of an archive with two copies: a delivery is stored, and then damage is repaired.
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export OCFLSTORE_CONFIG=config.toml OCFLSTORE_ROOT=@main XDG_CACHE_HOME="$work/cache"

cat >config.toml <<'END'
[roots.main]
url = "archive"
replicas = ["second"]

[roots.main.policy]
check_every = "1d"    # Every night reads everything. The default is "90d".

[[roots.main.drops]]
folder = "drop"
id_template = "ark:12345/{name}"
receipts = "receipts"
done = "done"

[roots.second]
url = "replica"
END
mkdir -p drop/letters
echo "Dear Ada" >drop/letters/1843.txt

set -x
ocflstore init
ocflstore sync --init
: "The first night stores the delivery, copies it, checks both copies, and releases it."
ocflstore night
cat receipts/letters.txt
: "The disk spoils a file, and the second night repairs it from the replica."
echo "Dear Bob" >"archive/$(ocflstore path ark:12345/letters)/v1/content/1843.txt"
ocflstore night
ocflstore cat ark:12345/letters 1843.txt
ocflstore events ark:12345/letters
