"""Starts the command line. After an install of the environments alone, even Click is missing."""

import sys

from gym_bistable.common.lazy import install_advice


def run() -> None:
    """Run the command line, and say what to install if an optional package is missing."""
    try:
        from gym_bistable.cli.main import main

        main()
    except ModuleNotFoundError as error:
        advice = install_advice(error)
        if not advice:
            raise
        print(f"Error: {advice}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    run()
