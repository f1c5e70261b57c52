"""Add the README, the changelog and the notebooks to the site.

They lie outside docs/, and their links are written for a reader of the repository.
"""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PAGES = {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}
LINKS = {"](docs/": "](", "](../notebooks/": "](notebooks/", "](CHANGELOG.md": "](changelog.md"}


def on_files(files, config):
    notebooks = {f"notebooks/{path.name}": path for path in ROOT.glob("notebooks/*.ipynb")}
    for name, source in (PAGES | notebooks).items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown, **_):
    for in_repository, on_site in LINKS.items():
        markdown = markdown.replace(in_repository, on_site)
    return markdown
