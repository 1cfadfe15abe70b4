"""``bciexp cache``."""

from typing import Annotated

import typer

app = typer.Typer(help="Inspect or clear the cache.", invoke_without_command=True)

_KINDS = {
    "entries": "filtered trials and finished folds",
    "studies": "journals of searches",
    "outbox": "runs waiting to be uploaded to MLflow: bciexp sync",
}


@app.callback()
def _default(context: typer.Context) -> None:
    if context.invoked_subcommand is None:
        info()


@app.command()
def info() -> None:
    """Show where the cache is, and what it holds."""
    from bciexp.engine.eviction import size_limit, stored
    from bciexp.folders import cache_folder
    from bciexp.memory import size_text

    print(f"{cache_folder()}, with a limit of {size_text(size_limit())} on entries")
    for kind, meaning in _KINDS.items():
        sizes = [file.size for file in stored(cache_folder(), kind)]
        print(f"{kind:8} {len(sizes):7,} files {size_text(sum(sizes)):>9}  {meaning}")


@app.command()
def clear(
    studies: Annotated[bool, typer.Option("--studies", help="Remove the studies too.")] = False,
) -> None:
    """Remove filtered trials and finished folds. Runs waiting to be uploaded stay."""
    from bciexp.engine.eviction import stored
    from bciexp.folders import cache_folder
    from bciexp.memory import size_text

    kinds = ["entries", "studies"] if studies else ["entries"]
    found = [file for kind in kinds for file in stored(cache_folder(), kind)]
    for file in found:
        file.path.unlink(missing_ok=True)
    print(f"Removed {len(found):,} files, {size_text(sum(file.size for file in found))}.")
