#!/usr/bin/env bash
#SBATCH --job-name=distbp
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00
#SBATCH --no-kill
#
# One distbp command on a Ray cluster that spans the job's nodes. Submit it from a folder that they all see,
# with the environment that has distbp activated:
#
#   sbatch --nodes=8 cluster/slurm.sh logdet shards/ --checkpoint saved/ --json
#
# --no-kill lets the job outlive a lost worker. The job's exit status is the command's.
set -euo pipefail

fail() {
  echo "slurm.sh: $1" >&2
  exit "${2:-1}"
}

[[ -n ${SLURM_JOB_ID:-} && $# -gt 0 ]] || fail "usage: sbatch [options] slurm.sh COMMAND SOURCE [options]" 2

# Slurm runs this script, and so the driver, on the first node.
mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
mapfile -t addresses < <(python3 -c 'import socket, sys; print(*map(socket.gethostbyname, sys.argv[1:]), sep="\n")' "${hosts[@]}")
((${#hosts[@]} > 0 && ${#addresses[@]} == ${#hosts[@]})) || fail "cannot find the addresses of $SLURM_JOB_NODELIST"
[[ ${addresses[0]} != 127.* || ${addresses[-1]} == 127.* ]] ||
  fail "${hosts[0]} knows itself as ${addresses[0]}, which the other nodes cannot reach. Correct its /etc/hosts"

state=$(mktemp -d "${SLURM_SUBMIT_DIR:-$PWD}/distbp-$SLURM_JOB_ID-XXXX") # Shared, and closed to other users.
temp=$(mktemp -d /tmp/distbp-XXXXXXXX)                                   # On each node, and short, for sockets.
steps=()

finish() {
  if ((${#steps[@]})); then
    kill "${steps[@]}" 2>/dev/null || true
    wait
  fi
  timeout 30 srun --overlap --ntasks-per-node=1 rm -rf "$temp" || true
  rm -rf "$state"
}
trap finish EXIT
trap 'exit 143' INT TERM

(umask 077 && od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$state/token")
unset RAY_ADDRESS RAY_AUTH_TOKEN
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=$state/token RAY_USAGE_STATS_ENABLED=0 PYTHONUNBUFFERED=1
# With reports off, Ray still posts a record saying so, unless the address for it is no URL.
export RAY_USAGE_STATS_REPORT_URL=off

# Unless this file is in its home, Ray asks the clouds' metadata services where it runs, even with reports off.
# It asks them about any TPU too, unless it is told that there is none.
echo '{}' >"$state/ray_bootstrap_config.yaml"
private=(HOME="$state" XDG_CACHE_HOME="${XDG_CACHE_HOME:-$HOME/.cache}"
  PYTHONUSERBASE="$(python3 -c 'import site; print(site.getuserbase())')")

# Each node counts the CPUs and the memory of its own step. Ray would count the whole machine's.
# shellcheck disable=SC2016
sized='memory=$(python3 -c "from distbp.base.limits import job_memory; print(int(job_memory()))") &&
  RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES=$((memory * 3 / 10)) exec ray start \
  --num-cpus="${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}" --memory=$((memory * 7 / 10)) "$@"'

# start_node NUMBER [options of `ray start`]
start_node() {
  : >"$state/$1.log"
  srun --export=ALL --overlap --whole --nodes=1 --ntasks=1 --nodelist="${hosts[$1]}" env "${private[@]}" \
    bash -c "$sized" ray \
    --block --disable-usage-stats --num-gpus=0 --resources='{"TPU": 0}' --node-ip-address="${addresses[$1]}" \
    --dashboard-agent-listen-port=0 --min-worker-port=0 --max-worker-port=0 "${@:2}" >>"$state/$1.log" 2>&1 &
  steps+=($!)
}

# Ray says that it has started before it writes the head's address down.
await_node() {
  until grep -q 'Ray runtime started' "$state/$1.log" && [[ -s $temp/ray_current_cluster ]]; do
    if ! kill -0 "${steps[$1]}" 2>/dev/null || ((SECONDS > 300)); then
      tail -n 20 "$state/$1.log" >&2
      fail "Ray did not start on ${hosts[$1]}"
    fi
    sleep 0.2
  done
}

start_node 0 --head --port=0 --include-dashboard=false --temp-dir="$temp"
await_node 0
address=$(<"$temp/ray_current_cluster")
for ((k = 1; k < ${#hosts[@]}; k++)); do start_node "$k" --address="$address"; done
for ((k = 1; k < ${#hosts[@]}; k++)); do await_node "$k"; done

distbp "$@" --engine ray --address "$address"
