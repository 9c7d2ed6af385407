"""The Ray nodes of `local.sh`, which runs this as: local_nodes.py FOLDER WORKERS CPUS.

`ray start` lets a worker join only on the machine's outward address, so Ray's cluster_utils starts these.
"""

import os
import signal
import sys
from pathlib import Path

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "off",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}


def main(folder: Path, workers: int, cpus: int) -> None:
    configured = (Path.home() / "ray_bootstrap_config.yaml").exists()
    if not configured or any(os.environ.get(name) != value for name, value in QUIET.items()):
        sys.exit("use local.sh, which first turns Ray's calls to the outside off")
    from ray.cluster_utils import Cluster

    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    store = int(min(2e9, max(1e8, 0.3 * memory / (workers + 1))))
    cluster, lines = Cluster(), []
    for k in range(workers + 1):
        # Ray asks a metadata service about any TPU that it finds, unless it is told that there is none.
        node = cluster.add_node(
            num_cpus=cpus,
            resources={"TPU": 0},
            object_store_memory=store,
            include_dashboard=False,
            dashboard_agent_listen_port=0,
        )
        lines.append(f"{f'worker-{k}' if k else 'head'} {node.all_processes['raylet'][0].process.pid}\n")
    (folder / "nodes").write_text("".join(lines))
    (folder / "address").write_text(cluster.address)
    print("Ray runtime started")
    signal.pause()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
