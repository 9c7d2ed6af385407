#!/usr/bin/env bash
# One Ray node in the background, with authentication on and Ray's calls to the outside off.
#
#   node.sh start FOLDER [options of `ray start`]    returns once the node is up
#   node.sh run FOLDER COMMAND...                    the same, for another command that starts Ray
#   node.sh stop FOLDER                              ends that node's processes, by their ids, and no others
#   node.sh alive FOLDER                             exit status 0 if it runs
#
# FOLDER holds the node's process id and log. Ray looks for the token in RAY_AUTH_TOKEN, the file
# RAY_AUTH_TOKEN_PATH, and ~/.ray/auth_token, in that order.
set -euo pipefail

# The start time of a live process. Together with the id, it tells our node from a later owner of that id.
born() {
  LC_ALL=C TZ=UTC ps -o stat=,lstart= -p "$1" | awk '$1 !~ /^Z/ { $1 = ""; print }' || true
}

alive() {
  [[ -s $folder/pid && -s $folder/born && $(born "$(<"$folder/pid")") == "$(<"$folder/born")" ]]
}

# A process and all its descendants.
family() {
  ps -A -o pid=,ppid= | awk -v root="$1" '
    { parent[$1] = $2 }
    END { for (pid in parent) { for (up = pid; up != root && up > 1; up = parent[up]); if (up == root) print pid } }'
}

# Those of a list of ids that still run.
remaining() {
  [[ -z $1 ]] || ps -o pid=,stat= -p "${1//$'\n'/,}" | awk '$2 !~ /^Z/ { print $1 }' || true
}

stop() {
  if alive; then
    local left pid signal tick
    left=$(family "$(<"$folder/pid")")
    for signal in TERM KILL; do
      for pid in $left; do kill "-$signal" "$pid" 2>/dev/null || true; done
      for ((tick = 0; tick < 30; tick++)); do
        left=$(remaining "$left")
        [[ -n $left ]] || break
        sleep 0.1
      done
    done
  fi
  rm -f "$folder/pid" "$folder/born"
}

run() {
  stop
  mkdir -p "$folder"
  folder=$(cd "$folder" && pwd)
  export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 PYTHONUNBUFFERED=1
  # With reports off, Ray still posts a record saying so, unless the address for it is no URL.
  export RAY_USAGE_STATS_REPORT_URL=off
  # Unless this file is in its home, Ray asks the clouds' metadata services where it runs, even with reports off.
  if [[ ! -f $HOME/ray_bootstrap_config.yaml ]]; then
    export RAY_AUTH_TOKEN_PATH=${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}
    export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache}
    PYTHONUSERBASE=$(python3 -c 'import site; print(site.getuserbase())')
    export PYTHONUSERBASE HOME=$folder/home
    mkdir -p "$HOME"
    echo '{}' >"$HOME/ray_bootstrap_config.yaml"
  fi
  : >"$folder/log"
  nohup "$@" </dev/null >>"$folder/log" 2>&1 &
  echo $! >"$folder/pid"
  born $! >"$folder/born"
  until grep -q 'Ray runtime started' "$folder/log"; do
    if ! alive || ((SECONDS > 120)); then
      echo "node.sh: Ray did not start. The end of $folder/log:" >&2
      tail -n 20 "$folder/log" >&2
      stop
      exit 1
    fi
    sleep 0.1
  done
}

start() {
  # Ray asks a metadata service about any TPU that it finds, unless it is told that there is none.
  run ray start --block --disable-usage-stats --num-gpus=0 --resources='{"TPU": 0}' "$@"
}

case ${1:-}:${2:+folder} in
  start:folder | run:folder | stop:folder | alive:folder)
    folder=$2
    "$1" "${@:3}"
    ;;
  *)
    echo "usage: node.sh start FOLDER [options of ray start] | run FOLDER COMMAND | stop FOLDER | alive FOLDER" >&2
    exit 2
    ;;
esac
