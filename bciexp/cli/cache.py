"""The command ``bciexp cache``, which shows or clears the cache folder."""

from typing import Annotated

import typer

from bciexp.cache_folder import cache_folder

app = typer.Typer(help="Inspect or clear the cache.", invoke_without_command=True)

_SUBFOLDERS = {
    "entries": "filtered trials and finished folds",
    "studies": "journals of searches",
    "outbox": "runs waiting to be uploaded to MLflow: bciexp sync",
}


@app.callback()
def _default(context: typer.Context) -> None:
    # A bare `bciexp cache` means `bciexp cache info`.
    if context.invoked_subcommand is None:
        info()


@app.command()
def info() -> None:
    """Show where the cache is, and what it holds."""
    from bciexp.engine.cache import cache_files, size_limit
    from bciexp.memory import size_text

    print(f"{cache_folder()}, with a limit of {size_text(size_limit())} on entries")
    for subfolder, description in _SUBFOLDERS.items():
        sizes = [file.size for file in cache_files(cache_folder(), subfolder)]
        print(f"{subfolder:8} {len(sizes):7,} files {size_text(sum(sizes)):>9}  {description}")


@app.command()
def clear(
    studies: Annotated[bool, typer.Option("--studies", help="Remove the studies too.")] = False,
) -> None:
    """Remove filtered trials and finished folds. Runs waiting to be uploaded stay."""
    from bciexp.engine.cache import cache_files
    from bciexp.memory import size_text

    subfolders = ["entries", "studies"] if studies else ["entries"]
    files = [file for subfolder in subfolders for file in cache_files(cache_folder(), subfolder)]
    for file in files:
        file.path.unlink(missing_ok=True)
    print(f"Removed {len(files):,} files, {size_text(sum(file.size for file in files))}.")
