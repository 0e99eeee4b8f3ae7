#!/usr/bin/env bash
# Read-through and a lease over plain HTTP. Run `larder serve --demo` first. It needs curl 7.84.
set -euo pipefail
caches=${1:-http://127.0.0.1:7700}/v1/caches

# Of all the callers that miss at once, one gets a lease. The others wait for its value.
get_or_load() {
  local key=$1 load=$2 reply lease value
  reply=$(curl -fsS -X POST "$caches/kv/lease?key=$key" --write-out '\n%header{larder-lease}.')
  value=${reply%$'\n'*} lease=${reply##*$'\n'}
  if [ "$lease" != . ]; then
    value=$($load)
    curl -fsS -X PUT "$caches/kv/entry?key=$key" -H "Larder-Lease: ${lease%.}" --data-raw "$value" >/dev/null
  fi
  echo "$value"
}

count_sales() {
  echo loading >&3
  echo "42 sold"
}

# `song` has an origin, so a plain GET reads through.
curl -fsS "$caches/song/entry?id=7" --write-out '\n'

# `kv` has none, so this script loads, and only the first time.
curl -fsS -X DELETE "$caches/kv/entry?key=sales"
get_or_load sales count_sales 3>&1
get_or_load sales count_sales 3>&1
