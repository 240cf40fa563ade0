"""For MkDocs: bring the README and the data sets' notes, which lie outside docs/, into the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    for path in [ROOT / "README.md", *sorted((ROOT / "datasets").rglob("*.md"))]:
        name = path.relative_to(ROOT).as_posix()
        text = re.sub(r'(\]\(|src=")((?:\.\./)*)docs/', r"\1\2", path.read_text("utf-8"))
        files.append(File.generated(config, "index.md" if name == "README.md" else name, content=text))
    return files


def on_page_markdown(markdown, page, config, files):
    if page.file.generated_by:
        return markdown
    return re.sub(r"\]\(((?:\.\./)*)\.\./(datasets/|README\.md)", r"](\1\2", markdown).replace(
        "](README.md", "](index.md"
    )
