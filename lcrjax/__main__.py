"""Run the command as ``python -m lcrjax``."""

from lcrjax.command.interface import main

if __name__ == "__main__":
    main(prog_name="lcrjax")
