"""The `dssopf` command's entry point."""

import sys

from dssopf.lazy import defer_numpy_extras
from dssopf.opendss import engine

NEEDS_ENGINE = {"run", "flow", "validate", "compare", "batch", "hosting", "envelopes"}


def main() -> None:
    if NEEDS_ENGINE & set(sys.argv[1:2]) and "--help" not in sys.argv:
        engine.start()  # it gets ready while the command is still importing
    try:
        defer_numpy_extras()
        from dssopf.cli.app import run_command

        sys.exit(run_command(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
