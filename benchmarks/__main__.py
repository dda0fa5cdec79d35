"""Runs the benchmarks that are named, or all. Use `make bench`, which makes their namespaces."""

from importlib import import_module

import click

from benchmarks import world

NAMES = ("policy", "smtp", "delivery", "payment", "large", "memory", "inbox")


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
def main(names):
    with world.name_server():
        for name in names or NAMES:
            module = import_module(f"benchmarks.{name}")
            click.secho(f"\n{module.__doc__.splitlines()[0]}", bold=True)
            module.run()


if __name__ == "__main__":
    main()
