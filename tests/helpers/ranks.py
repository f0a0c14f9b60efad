"""Real ranks, started by torchrun over loopback."""

import os
import subprocess
import sys

LOOPBACK = "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"


def torchrun(ranks, *args, timeout=200, **variables):
    command = [sys.executable, "-m", "torch.distributed.run", *LOOPBACK]
    command += [f"--nproc-per-node={ranks}", *map(str, args)]
    variables["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, env=os.environ | variables
    )
