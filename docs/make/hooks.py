"""Hooks for MkDocs. The README and sweeps/ lie outside docs/, so their pages are made here."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: Any) -> Files:
    home = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / "README.md").read_text(encoding="utf-8"))
    examples = ["# Example sweeps\n\nThese are the files in the repository's `sweeps/`."]
    for path in sorted(ROOT.glob("sweeps/*.toml")):
        examples.append(f"## {path.stem}\n\n```toml\n{path.read_text(encoding='utf-8')}```")
    for name, content in (("index.md", home), ("examples.md", "\n\n".join(examples))):
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\((?:\.\./)?sweeps/(\w+)\.toml\)", r"](examples.md#\1)", markdown)
    return re.sub(r"\]\((?:\.\./)?sweeps/?\)", "](examples.md)", markdown).replace(
        "](../README.md", "](index.md"
    )


class FencedExamples(griffe.Extension):
    """Markdown would take a docstring's `>>>` for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?ms)^>>> .*?(?=\n\n|\Z)", "```pycon\n\\g<0>\n```", obj.docstring.value
            )
