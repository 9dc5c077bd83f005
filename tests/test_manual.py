"""Each link in the manual, and each page that the code names, leads somewhere."""

import re

from tests.support import ROOT

PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
CODE = ("vvcd", "simulators", "device_profiles", "deploy", "tests")
TEXT = (".py", ".toml", ".html", ".js", ".json", ".yml", ".service", ".target")


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(start, folder, link):
    path, _, anchor = link.partition("#")
    target = folder / path if path else start
    return target.exists() and (not anchor or anchor in anchors(target))


def test_every_link_in_the_manual_leads_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"]\((?!http)(.*?)\)", prose(page))
    ]
    assert len(links) > 50
    assert [(p.name, link) for p, link in links if not leads_somewhere(p, p.parent, link)] == []


def test_every_page_that_the_code_names_is_there():
    files = [
        file
        for folder in CODE
        for file in (ROOT / folder).rglob("*")
        if file.suffix in TEXT and not {"node_modules", "released"} & set(file.parts)
    ]
    named = re.compile(r"docs/[\w-]+\.(?:md|png)(?:#[\w-]+)?")
    links = [(f, link) for f in files for link in named.findall(f.read_text(errors="replace"))]
    assert links
    assert [(f.name, link) for f, link in links if not leads_somewhere(f, ROOT, link)] == []


def test_the_readme_leads_to_every_page():
    readme = prose(PAGES[0])
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
