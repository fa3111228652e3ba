#!/bin/sh
# Stores a folder, stores a change to it, and gets the first version back.
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export OCFLSTORE_ROOT=archive

mkdir report
echo "First draft" >report/text.txt

set -x
ocflstore init
ocflstore put report ark:12345/6 -m "First deposit"
echo "Second draft" >report/text.txt
ocflstore put report ark:12345/6 -m "Corrections"
ocflstore log ark:12345/6
ocflstore get ark:12345/6 restored --version v1
cat restored/text.txt
ocflstore validate
