"""MkDocs hooks, which let the pages stay plain Markdown that also reads well on a code host."""

import inspect
import json
import posixpath
import re
from typing import Any

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

from scripts.manual import public

# A link to a file of the project outside `docs`, such as an example.
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)[^)]*\)")
RELATIVE = re.compile(r"\]\((?!https?:|#)([^)]+)\)")
REMOTE = re.compile(r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)')
# An example ranks below the pages that explain it.
LOW_RANK = "---\nsearch:\n  boost: 0.2\n---\n"


def on_files(files: Files, config: Any) -> Files:
    """Make the README the home page, and give each linked file outside `docs` a page that shows it."""
    readme = (public.DOCS.parent / "README.md").read_text("utf-8")
    home = RELATIVE.sub(lambda link: f"]({posixpath.relpath(link[1], 'docs')})", readme)
    files.append(File.generated(config, "index.md", content=home))
    paths = {path for page in files.documentation_pages() for path in OUTSIDE.findall(page.content_string)}
    for path in sorted(paths):
        text = (public.DOCS.parent / path).read_text("utf-8")
        language = "python" if path.endswith(".py") else "text"
        content = f"{LOW_RANK}# {path}\n\n````{language}\n{text}````\n"
        files.append(File.generated(config, f"source/{path.lstrip('.')}.md", content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "api.md":
        names = iter(public.listed())
        markdown = public.ENTRY.sub(
            lambda line: _reference(next(names)) if line["name"] else line[0], markdown
        )
    if page.file.src_uri.startswith("source/"):
        return markdown
    return OUTSIDE.sub(lambda link: f"](source/{link[1].lstrip('.')}.md)", markdown)


def on_post_page(output: str, page: Any, **_: Any) -> None:
    if remote := REMOTE.search(output):
        raise PluginError(f"{page.file.src_uri} loads {remote[1]}, but the manual must work offline")


def _reference(name: str) -> str:
    """The instruction that has mkdocstrings render a name's docstring."""
    item = public.exported()[name]
    members = list(public.members(item)) if inspect.isclass(item) else []
    members += getattr(item, "__members__", [])  # The values of an enumeration.
    options = json.dumps({"members": members, "inherited_members": members})
    return f"::: {name}\n    options: {options}\n"
