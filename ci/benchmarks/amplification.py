"""Measures write amplification against fill for each policy and load, and redraws docs/amplification.svg.

A full disk is overwritten three times with fill-holes=off. The figure is what the kernel counts during the third.
"""

import charts
from servers import MIB, Table, make_parser, serving

LOADS = {"uniform": "random", "90% to 10%": "zoned:90/10:10/90", "Zipf 0.99": "zipf:0.99"}
POLICIES = ("adaptive", "greedy", "cost-benefit")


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
    parser.add_argument("--fills", type=float, nargs="+", default=[0.5, 0.6, 0.7, 0.8, 0.9])
    args = parser.parse_args()

    table = Table(["Load, policy", *(f"{fill:.0%}" for fill in args.fills)])
    panels: dict[str, dict[str, list[float]]] = {load: {} for load in LOADS}
    for load, distribution in LOADS.items():
        for policy in POLICIES:
            line = [measure(args.folder, args.size_mib * MIB, fill, policy, distribution) for fill in args.fills]
            panels[load][policy] = line
            table.row(f"{load}, {policy}", *line)
    charts.against_fill("amplification", "bytes written per client byte", args.fills, panels)


if __name__ == "__main__":
    main()
