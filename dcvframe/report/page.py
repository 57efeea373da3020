"""Self-contained HTML pages."""

import base64
import importlib.resources
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from .tables import Table


@dataclass(frozen=True)
class Image:
    """A PNG, and the name of its file in the `figures` folder."""

    name: str
    png: bytes

    @property
    def base64(self) -> str:
        return base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class Section:
    """A heading, then a table, an image, paragraphs and folded text, where given. All is text.

    Attributes:
        banner: A verdict, which takes the heading's place.
        closed: Whether a reader has to open it.
    """

    title: str
    paragraphs: Sequence[str] = ()
    table: Table | None = None
    image: Image | None = None
    folded: str = ""
    banner: str = ""
    closed: bool = False


def write_page(folder: Path, title: str, sections: Sequence[Section]) -> None:
    """Write `report.html`, and each image once more under `figures`."""
    (folder / "figures").mkdir(exist_ok=True)
    for image in (section.image for section in sections if section.image):
        (folder / "figures" / f"{image.name}.png").write_bytes(image.png)
    page = _template().render(title=title, sections=sections)
    (folder / "report.html").write_text(page, encoding="utf-8")


def fragment(sections: Sequence[Section]) -> str:
    """The sections as HTML for a notebook, which must not typeset a name's dollar signs."""
    template = _template()
    body = "".join(template.blocks["sections"](template.new_context({"sections": sections})))
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _template() -> jinja2.Template:
    source = importlib.resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
