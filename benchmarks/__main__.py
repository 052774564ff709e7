"""Run one benchmark, or some of its parts: ``python -m benchmarks NAME [PART...]``."""

import argparse
import importlib
import pkgutil

import benchmarks


def main() -> None:
    """Call the chosen entries of a benchmark module's ``PARTS``."""
    modules = pkgutil.iter_modules(benchmarks.__path__)
    names = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("name", choices=names)
    parser.add_argument("parts", nargs="*", help="default: every part")
    arguments = parser.parse_args()
    parts = importlib.import_module(f"benchmarks.{arguments.name}").PARTS
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    for part in arguments.parts or parts:
        parts[part]()


if __name__ == "__main__":
    main()
