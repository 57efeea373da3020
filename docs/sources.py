"""A hook for MkDocs: a link to a source file, on a line of its own, becomes that file's text."""

import re
from pathlib import Path

LINK = re.compile(r"(?m)^\[Source\]\((.+\.py)\)$")


def on_page_markdown(markdown, **_):
    def source(link):
        return f"```python\n{(Path(__file__).parent / link[1]).read_text('utf-8')}```"

    return LINK.sub(source, markdown)
