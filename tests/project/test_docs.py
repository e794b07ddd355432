"""The examples in the manual run, its links lead somewhere, and its hang report is real."""

import re

import pytest

from tests.inner import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\n)?```(\w+)\n(.*?)^```", re.M | re.S)


def examples(page):
    blocks = BLOCK.findall(page.read_text())
    return "\n\n".join(code for skip, kind, code in blocks if kind == "python" and not skip)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


def is_excerpt(text, output):
    parts = (re.escape(part.strip()) for part in text.split("..."))
    return re.search(".*?".join(parts), output, re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path):
    (tmp_path / "test_page.py").write_text(examples(page))
    done = python("-m", "pytest", "-q", cwd=tmp_path, ASYNC_TEST_TIMEOUT="30")
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\(([^):]+)\)", BLOCK.sub("", page.read_text())):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize(
    ("page", "filename"), [("failures.md", "test_orders.py"), ("races.md", "test_pool.py")]
)
def test_a_report_is_what_the_kit_prints(tmp_path, page, filename):
    blocks = BLOCK.findall((ROOT / "docs" / page).read_text())
    at = next(n for n, (_, kind, _) in enumerate(blocks) if kind == "text")
    (tmp_path / filename).write_text(blocks[at - 1][2])
    output = python("-m", "kit.testing", cwd=tmp_path).stdout
    assert blocks[at][2] in output.replace(f"{tmp_path}/", "")


def test_the_tutorials_reports_are_what_the_kit_prints(tmp_path):
    page = ROOT / "docs/tutorial.md"
    (tmp_path / "test_shop.py").write_text(examples(page).replace("    @expectedFailure\n", ""))
    output = python("-m", "kit.testing", cwd=tmp_path).stdout
    assert "FAILED (failures=2, errors=1)" in output, output
    for _, kind, text in BLOCK.findall(page.read_text()):
        if kind == "text":
            assert is_excerpt(text, output), output


@pytest.mark.parametrize(
    ("command", "filename"),
    [("pytest --kit", "test_mail.py"), ("python -m kit.testing", "test_seats.py")],
)
def test_the_readmes_reports_are_what_the_kit_prints(tmp_path, command, filename):
    blocks = [text for _, _, text in BLOCK.findall(PAGES[0].read_text())]
    at = next(n for n, text in enumerate(blocks) if text.startswith(f"$ {command}\n"))
    (tmp_path / filename).write_text(blocks[at - 1])
    output = python("-m", *command.removeprefix("python -m ").split(), cwd=tmp_path).stdout
    assert is_excerpt(blocks[at].partition("\n")[2], output), output
