"""What the pages and the messages point to exists."""

import re
import tomllib

import pytest
import typer

from benchmarks.pages import PAGES as GENERATED
from jaxhiv.cli.app import app
from tests.docs.manual import EXAMPLE_PAGES, FENCE, PAGES, ROOT, blocks, name_of

COMMANDS = typer.main.get_command(app).commands


def flags(command):
    return {"--help"}.union(*([*each.opts, *each.secondary_opts] for each in command.params))


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    found = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page)))
    return [link.partition("#")[::2] for link in found if "://" not in link]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in links(page):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = ROOT / "README.md"
    assert set(PAGES) - {readme} - {ROOT / path for path, _ in links(readme)} == set()


@pytest.mark.parametrize("page", PAGES + EXAMPLE_PAGES, ids=name_of)
def test_commands_have_the_options_that_pages_give_them(page):
    text = page.read_text(encoding="utf-8").replace("\\\n", " ")
    for name, rest in re.findall(r"(?:^ *|`)jaxhiv ([a-z]\w*)([^`\n|]*)", text, re.MULTILINE):
        if given := set(re.findall(r" (--[a-z][a-z0-9-]*)", rest)):
            assert given <= flags(COMMANDS[name]), f"jaxhiv {name}{rest}"


def test_messages_name_only_options_that_exist():
    known = {"--version"}.union(*map(flags, COMMANDS.values()))
    unknown = {
        (path.name, flag)
        for path in (ROOT / "jaxhiv").rglob("*.py")
        for flag in re.findall(
            r"(?<![\w-])--[a-z][a-z0-9-]*[a-z0-9]\b(?!-)", path.read_text("utf-8")
        )
        if flag not in known
    }
    assert not unknown


def test_toml_blocks_are_toml():
    texts = [text for page in PAGES for language, _, text in blocks(page) if language == "toml"]
    assert texts
    for text in texts:
        assert tomllib.loads(text)


@pytest.mark.parametrize("name", GENERATED)
def test_pages_of_figures_match_the_saved_results(name):
    written = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
    assert written == GENERATED[name].markdown(), "run `make pages`"
