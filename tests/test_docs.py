"""The tutorial's commands run as written, and every link of the manual leads somewhere."""

import os
import re
import shlex
from pathlib import Path

import pytest

from tests.processes import adaptslam, read_rows

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}  # the commands run in another folder


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def links(page):
    """Each local link's file and anchor."""
    for target in re.findall(r"\]\((?!https?:)([^)]*)\)", prose(page)):
        name, _, anchor = target.partition("#")
        yield (page.parent / name).resolve() if name else page, anchor


def anchors(page):
    """Those that GitHub makes of the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert not broken


def test_the_readme_links_every_page():
    assert not set(PAGES[1:]) - {file for file, _ in links(PAGES[0])}


def test_the_tutorial_leads_to_a_figure(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    ((name, sweep),) = re.findall(r"Save this as `(.*?)`:\s+```toml\n(.*?)```", page, re.DOTALL)
    (tmp_path / name).write_text(sweep)
    said = []
    for arguments in re.findall(r"^    adaptslam (.*)", page, re.MULTILINE):
        result = adaptslam(*shlex.split(arguments), cwd=tmp_path, env=ENVIRONMENT)
        assert result.returncode == 0, result.stderr
        said.append(result.stdout + result.stderr)

    for row in re.findall(r"^\| `(.*?)` \|", page, re.MULTILINE):
        assert f"  {row}" in said[0]
    for path in re.findall(r"`(results/.*?)`", page):
        assert (tmp_path / path).stat().st_size > 0
    folder = tmp_path / "results/offload"
    (included,) = re.findall(r"\\input\{(.*)\}", page)
    assert r"\includegraphics" in (folder / included).read_text()
    assert "Send keyframes" in (folder / "report.html").read_text()
    (difference,) = read_rows(folder / "differences.csv")
    assert difference["reference"] == "keyframes" and difference["verdict"].startswith("lower")
