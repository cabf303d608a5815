"""Gathers the site's pages in ``build/pages``: these, and the two READMEs.

Links are written to work in git, so each is pointed at its place in the site.
"""

import posixpath
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parent.parent
# The place in the site of each file, by its path in the repository.
PLACES = {"README.md": "index.md", "datasets/README.md": "data.md"} | {
    f"docs/{file.name}": file.name for file in ROOT.glob("docs/*") if file.suffix in (".md", ".png")
}
_LINK = re.compile(r"(!?)\[([^\]]*)\]\(([^)#:]+)(#[^)]*)?\)")


def relinked(source: str) -> str:
    """The text of a page. A link to a source file keeps only its text."""

    def moved(link: re.Match[str]) -> str:
        image, text, target, anchor = link.groups("")
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), target))
        if not (ROOT / path).exists():
            return link[0]  # code, or a broken link for the build to report
        return f"{image}[{text}]({PLACES[path]}{anchor})" if path in PLACES else text

    return _LINK.sub(moved, (ROOT / source).read_text(encoding="utf-8"))


if __name__ == "__main__":
    shutil.rmtree(pages := ROOT / "build" / "pages", ignore_errors=True)
    pages.mkdir(parents=True)
    for source, name in PLACES.items():
        if name.endswith(".md"):
            (pages / name).write_text(relinked(source), encoding="utf-8")
        else:
            shutil.copy(ROOT / source, pages / name)
