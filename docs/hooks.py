"""What the site adds to the plain pages: the docstrings, each command's help, and the examples that they link to."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from pyxams.cli.commands import whole_parser

ROOT = Path(__file__).parents[1]
INTEGRATIONS = sorted(path.stem for path in (ROOT / "pyxams" / "contrib").glob("[!_]*"))
MODULES = ("pyxams", "pyxams.aio", "pyxams.testing", *(f"pyxams.contrib.{name}" for name in INTEGRATIONS))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in [ROOT / "examples" / "README.md", *(ROOT / "examples").rglob("*.py")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "reference/api.md":
        markdown += "".join(f"\n::: {module}\n" for module in MODULES)
    if page.file.src_uri == "reference/cli.md":
        markdown += "".join(f"\n## {name}\n\n```text\n{text}```\n" for name, text in _helps().items())
    return markdown.replace("](../../examples/", "](../examples/")


def _helps() -> dict[str, str]:
    [commands] = (action.choices for action in whole_parser()._actions if isinstance(action.choices, dict))
    return {name: parser.format_help() for name, parser in commands.items()}
