"""Compares logdisk's two thread models with the file plugin, all under the newer nbdkit of ci/fetch-nbdkit.

The workloads and the method are those of `compare`.
"""

import argparse
import os

from compare import WORKLOADS, measure
from servers import ROOT, Table, add_volume_options, make_parser, run
from slow_volume import slow_volume

NAMES = ["randread1", "vm", "randwrite", "sync16"]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--seconds", type=int, default=5)
    add_volume_options(parser)
    args = parser.parse_args()

    runs = [("file", []), ("logdisk", ["parallel=on"]), ("logdisk", ["parallel=off"])]
    # The slow volume keeps this system's nbdkit, so that it is the same as in `compare`.
    with slow_volume(args.folder, args.slow) as args.folder:
        os.environ["PATH"] = run(ROOT / "ci/fetch-nbdkit").strip() + os.pathsep + os.environ["PATH"]
        peer, *ours = (measure(kind, NAMES, argparse.Namespace(**vars(args), parameter=parameters))
                       for kind, parameters in runs)
    table = Table(["Workload", "file", "parallel=on / file", "parallel=off / file"])
    for name in NAMES:
        unit = WORKLOADS[name][0]
        table.row(f"{name}, {unit}", peer[name][unit], *(model[name][unit] / peer[name][unit] for model in ours))


if __name__ == "__main__":
    main()
