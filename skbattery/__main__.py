"""Run the command as ``python -m skbattery``."""

from .cli import main

if __name__ == "__main__":
    main()
