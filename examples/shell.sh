#!/bin/sh
# The command line on a folder, with no server: publish, query, back up and restore.
set -eu

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export ATLAS_SECRET="a secret of my own"

atlas publish --data "$work/first" "$(dirname "$0")/services.ttl"
atlas dump --data "$work/first" "$work/backup"
atlas restore --data "$work/second" "$work/backup"
atlas query --data "$work/second" --output csv 'select Name from BatchQueue{Q}.name{Name}'
