"""The arguments of launch/gpu_report.sh."""

import argparse
import sys
from pathlib import Path

from ds_collage.compat import logs
from ds_collage.experiments.gpu_report import PARTS


def main() -> int:
    parser = argparse.ArgumentParser(
        "launch/gpu_report.sh",
        description="Prove and measure ds-collage on this machine's GPU. A second call resumes.",
        epilog="parts, each under eight minutes:\n" + "\n".join(f"  {name:<13}{text}" for name, text in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("out", type=Path, metavar="OUT", help="the folder for report.md and report.json")
    add("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help="default: all, in the order below")
    add("--small", action="store_true", help="rehearse at a tiny size, on the CPU")
    add("--tests", type=Path, required=True, help=argparse.SUPPRESS)
    args = parser.parse_args()
    logs.import_deepspeed()  # only now, so that --help and mistakes are answered at once
    from ds_collage.experiments.gpu_report import running

    try:
        return 0 if running.run(args.out, list(dict.fromkeys(args.only)), args.small, args.tests) else 1
    except (ValueError, OSError) as error:
        print(f"gpu_report.sh: error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
