"""Measures write amplification against fill for each load, and redraws docs/amplification.svg.

A full disk is overwritten three times with fill-holes=off. The figure is what the kernel counts during the third.
"""

import charts
from servers import MIB, Table, make_parser, serving

LOADS = {"uniform": "random", "90% to 10%": "zoned:90/10:10/90", "Zipf 0.99": "zipf:0.99"}
FILLS = (0.5, 0.6, 0.7, 0.8, 0.9)
OTHER_POLICIES = ("greedy", "cost-benefit")


def measure(folder: str, size: int, fill: float, policy: str, distribution: str) -> float:
    with serving("logdisk", folder, size, fill, [f"cleaner={policy}", "fill-holes=off"]) as server:
        load = f"random_distribution={distribution}"
        server.age(2, load)
        before = server.counter("io", "write_bytes")
        server.age(1, load)
        return (server.counter("io", "write_bytes") - before) / size


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--size-mib", type=int, default=1024)
    args = parser.parse_args()

    size = args.size_mib * MIB
    lines = {}
    table = Table(["Load", *(f"{fill:.0%}" for fill in FILLS), *(f"{policy}, 80%" for policy in OTHER_POLICIES)])
    for load, distribution in LOADS.items():
        lines[load] = [measure(args.folder, size, fill, "adaptive", distribution) for fill in FILLS]
        others = [measure(args.folder, size, 0.8, policy, distribution) for policy in OTHER_POLICIES]
        table.row(load, *lines[load], *others)
    charts.against_fill("amplification", "bytes written per client byte", FILLS, {"cleaner=adaptive": lines})


if __name__ == "__main__":
    main()
