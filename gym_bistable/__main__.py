"""Starts the command line. After an install of the environments alone, even Click is missing."""

import sys

from gym_bistable.common.lazy import install_advice


def run() -> None:
    try:
        from gym_bistable.cli.main import main

        main()
    except ModuleNotFoundError as error:
        if not (advice := install_advice(error)):
            raise
        print(f"Error: {advice}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    run()
