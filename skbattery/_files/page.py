"""Write a self-contained HTML page. No text in it is taken as markup."""

import base64
import io
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from importlib import metadata, resources
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd

from .. import __version__
from .formats import replacing

_LIBRARIES = ("scikit-learn", "numpy", "pandas", "torch", "skorch", "numba")
_MOST_FILES = 50


def write(
    path: Path,
    title: str,
    about: str,
    sections: Sequence[str],
    warnings: Sequence[str],
    files: Sequence[Mapping[str, Any]],
) -> None:
    """Write some sections of HTML, and then the warnings and what was read."""
    sections = list(sections)
    if warnings:
        sections += ["<h2>Warnings</h2>", bullets(warnings)]
    if files:
        sections.append("<h2>What was read</h2>")
        sections += [_file(each, len(files) < 4) for each in files[:_MOST_FILES]]
    if len(files) > _MOST_FILES:
        sections.append(f"<p>And {len(files) - _MOST_FILES:,} more files.</p>")
    versions = [f"skbattery {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in _LIBRARIES]
    page = Template((resources.files(__package__) / "page.html").read_text("utf-8"))
    text = page.substitute(
        title=title,
        about=escape(about),
        sections="\n".join(sections),
        versions=escape(", ".join(versions)),
    )
    with replacing(path) as scratch:
        scratch.write_text(text, "utf-8", errors="replace")


def is_titled(title: str) -> Callable[[bytes], bool]:
    """Return a test of whether a file begins as such a page does."""
    return lambda head: f"<title>skbattery {title}".encode() in head


def definitions(lines: Mapping[str, str]) -> str:
    """Show some named lines."""
    pairs = (f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in lines.items())
    return f"<dl>{''.join(pairs)}</dl>"


def figure(caption: str, drawing: Any) -> str:
    """Embed a matplotlib figure."""
    picture = io.BytesIO()
    drawing.savefig(picture, format="png", dpi=130, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    caption = escape(caption)
    image = f'<img alt="{caption}" src="{source}">'
    return f"<figure><figcaption>{caption}</figcaption>{image}</figure>"


def _file(file: Mapping[str, Any], is_open: bool) -> str:
    columns = {name: list(each.values()) for name, each in file["columns"].items()}
    found = pd.DataFrame.from_dict(
        columns, orient="index", columns=["read from", "unit in file"]
    )
    heading = escape(f"{file['name']}: {file['format']}, {file['rows']:,} rows")
    return (
        f"<details{' open' * is_open}><summary>{heading}</summary>"
        f"{table(found.fillna(''), 'plain')}{bullets(file['notes'])}</details>"
    )


def table(cells: pd.DataFrame, style: str | None = None) -> str:
    """Show a table, which scrolls on a narrow screen."""
    html = cells.to_html(escape=True, border=0, index_names=False, classes=style)
    return f'<div class="scroll">{html}</div>'


def bullets(lines: Iterable[str]) -> str:
    """Show a list."""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<ul>{items}</ul>" if items else ""
