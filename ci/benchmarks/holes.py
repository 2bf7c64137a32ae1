"""Measures steady random writes against fill for each setting of fill-holes, and redraws docs/holes.svg."""

import argparse

import charts
from servers import MIB, PEERS, STEADY_WRITES, Table, make_parser, serving

FILLS = (0.5, 0.8, 0.9, 0.95)
VOLUMES = {"plain": False, "capped": True}


def measure(kind: str, fill: float | None, parameters: list[str], args: argparse.Namespace) -> dict[str, float]:
    with serving(kind, args.folder, args.size_mib * MIB, fill, parameters) as server:
        if fill:
            # Enough to use up the spare room three times over.
            server.age(min(2, 3 * (1 / fill - 1)))
        figures = {}
        for volume, capped in VOLUMES.items():
            server.evict()
            with server.capped(capped):
                figures[volume] = server.fio(f"{STEADY_WRITES} runtime={args.seconds}")["IOPS"]
        return figures


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--size-mib", type=int, default=1024)
    parser.add_argument("--seconds", type=int, default=4)
    args = parser.parse_args()

    peers = [measure(kind, None, [], args) for kind in PEERS]
    runs = [{mode: measure("logdisk", fill, [f"fill-holes={mode}"], args) for mode in ("auto", "on", "off")}
            for fill in FILLS]
    table = Table(["Volume, fill", *runs[0], "auto / better forced", "auto / best peer"])
    panels = {}
    for volume in VOLUMES:
        best_peer = max(peer[volume] for peer in peers)
        for fill, modes in zip(FILLS, runs):
            auto, on, off = (figures[volume] for figures in modes.values())
            table.row(f"{volume}, {fill:.0%}", auto, on, off, auto / max(on, off), auto / best_peer)
        panels[volume] = {mode: [modes[mode][volume] for modes in runs] for mode in runs[0]}
        panels[volume]["best peer"] = [best_peer] * len(FILLS)
    charts.against_fill("holes", "4 KiB writes a second", FILLS, panels)


if __name__ == "__main__":
    main()
