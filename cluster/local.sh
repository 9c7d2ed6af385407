#!/usr/bin/env bash
# A Ray head and workers on this machine, on loopback, with a token of their own.
#
#   eval "$(cluster/local.sh up [WORKERS [CPUS]])"    2 workers by default, and 1 CPU for each node
#   distbp logdet SOURCE --engine ray --address "$RAY_ADDRESS"
#   cluster/local.sh status                           each node, and the process id of its raylet
#   cluster/local.sh env                              the variables again, for another shell
#   cluster/local.sh down
#
# DISTBP_CLUSTER names the folder for its state. Keep it short: Ray's sockets lie 70 bytes below it.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
state=${DISTBP_CLUSTER:-/tmp/distbp-cluster-$UID}
[[ $state == /* ]] || state=$PWD/$state
keeper=$state/distbp-keeper

fail() {
  echo "local.sh: $1" >&2
  exit 2
}

require_cluster() {
  [[ -O $state && -d $keeper ]] || fail "no cluster of yours is in $state"
}

up() {
  local workers=${1:-2} cpus=${2:-1}
  [[ $workers =~ ^(0|[1-9][0-9]*)$ && $cpus =~ ^[1-9][0-9]*$ ]] ||
    fail "WORKERS is a whole number from 0, and CPUS one from 1"
  python3 -c 'import importlib.util as u; exit(not u.find_spec("ray"))' ||
    fail "python3 has no Ray; activate the environment that has distbp"
  [[ ! -e $state ]] || fail "$state exists. Run 'local.sh down', or set DISTBP_CLUSTER to a new folder"
  mkdir -m 700 "$state" "$keeper"
  trap down EXIT
  trap 'exit 130' INT TERM
  (umask 077 && od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$state/token")
  unset RAY_ADDRESS RAY_AUTH_TOKEN RAY_REDIS_ADDRESS
  export RAY_AUTH_TOKEN_PATH=$state/token RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0
  RAY_TMPDIR=$state "$here/node.sh" run "$keeper" python3 "$here/local_nodes.py" "$state" "$workers" "$cpus"
  trap - EXIT
  echo "Ray is up at $(<"$state/address"): a head and $workers workers" >&2
  variables
}

variables() {
  require_cluster
  echo "unset RAY_AUTH_TOKEN"
  printf 'export %s=%q\n' RAY_ADDRESS "$(<"$state/address")" RAY_AUTH_MODE token \
    RAY_AUTH_TOKEN_PATH "$state/token" RAY_USAGE_STATS_ENABLED 0 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER 0
}

status() {
  require_cluster
  "$here/node.sh" alive "$keeper" || fail "the cluster in $state has died. Run 'local.sh down'"
  local name pid code=0
  while read -r name pid; do
    [[ $(ps -o stat= -p "$pid" || true) =~ ^\ *[^Z\ ] ]] || pid=down code=1
    echo "$name $pid"
  done <"$state/nodes"
  return $code
}

down() {
  [[ -e $state ]] || return 0
  require_cluster
  "$here/node.sh" stop "$keeper"
  rm -rf "$state"
}

case ${1:-} in
  up) up "${@:2}" ;;
  env) variables ;;
  status) status ;;
  down) down ;;
  *) fail "usage: local.sh up [WORKERS [CPUS]] | env | status | down" ;;
esac
