"""Write a reader's own copy of the book."""

import os
from collections.abc import Iterator
from pathlib import Path

from .._core.errors import ModelError
from .notebooks import is_notebook, notebook_text


def _source() -> Path:
    """The folder that holds ``book/``: inside an installed package, or the checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "_source" if (package / "_source").is_dir() else package.parent


def _files(student: bool) -> Iterator[tuple[Path, bytes]]:
    source = _source()
    for path in [source / "_config.yml", source / "_toc.yml", *sorted((source / "book").rglob("*"))]:
        name = path.relative_to(source)
        if path.is_file() and not any(part.startswith((".", "__")) for part in name.parts):
            if is_notebook(path):
                yield name.with_suffix(".ipynb"), notebook_text(path, student=student).encode()
            else:
                yield name, path.read_bytes()


def write_book(folder: Path, *, student: bool) -> None:
    """Add the files that ``folder`` lacks. A file that is there stays as it is."""
    files = dict(_files(student))
    for name in files:
        if name.suffix == ".ipynb" and (twin := folder / name.with_suffix(".md")).exists():
            raise ModelError(f"{twin} exists, so that folder already holds the book's sources. Choose another.")
        for parent in (folder / name).parents:
            if os.path.lexists(parent) and not parent.is_dir():
                raise ModelError(f"{parent} is not a folder. Move it, or choose another place for the book.")
    written, different = 0, []
    for name, content in files.items():
        target = folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(target):
            if not target.is_file() or target.read_bytes() != content:
                different.append(name)
            continue
        with target.open("xb") as file:
            file.write(content)
        written += 1
    print(f"Wrote {written} files to {folder}, and found {len(files) - written} there already.")
    for name in different:
        print(f"Kept your {name}, which differs from this edition. For a fresh one, rename it and run init again.")
    if student and different:
        print("A kept notebook may hold solutions. For a copy to hand out, use an empty folder.")
    print(f'Open it:   jupyter lab "{folder}"\nBuild it:  jupyter-book build "{folder}"')
