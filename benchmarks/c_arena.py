"""The arena of generated C with 4-bit activations, against that with 8. It needs no compiler.

python -m benchmarks.c_arena [--networks NAME ...] [--bits 2]
"""

import argparse

from benchmarks.c_cortex_m4 import compiled
from benchmarks.c_networks import NETWORKS
from vecq_hw.backends import c


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    parser.add_argument("--bits", type=int, default=2, help="of the weights")
    options = parser.parse_args()
    print("| Network | Arena, A8 | Arena, A4 | Ratio |\n|---|---|---|---|")
    for name in options.networks:
        wide, narrow = (c.footprint(compiled(name, options.bits, a)).arena_bytes for a in (8, 4))
        print(f"| {name} | {wide:,} | {narrow:,} | {narrow / wide:.2f} |", flush=True)


if __name__ == "__main__":
    main()
