"""The code's references to the manual lead somewhere, and each compiled kernel cites its equation."""

import ast
import re
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
SOURCE_FOLDERS = ("models", "ingest", "compute", "dashboard", "service", "edge")
SOURCE_FILES = [path for folder in SOURCE_FOLDERS for path in (CHECKOUT / folder).rglob("*.py")]

PAGE = re.compile(r"docs/[\w/-]+\.md")
CITATION = re.compile(r"(docs/[\w/-]+\.md),\s+eq\.\s+(\d+(?:(?:,|\s+to|\s+and)\s+\d+)*)")
EQUATION_NUMBER = re.compile(r"\\qquad \((\d+)\)")


def test_each_page_that_the_code_names_exists():
    pages = {page for path in SOURCE_FILES for page in PAGE.findall(path.read_text("utf-8"))}
    assert len(pages) > 10
    assert [page for page in pages if not (CHECKOUT / page).is_file()] == []


def test_each_equation_that_the_code_cites_exists():
    cited = {
        (page, number)
        for path in SOURCE_FILES
        for page, numbers in CITATION.findall(path.read_text("utf-8"))
        for number in re.findall(r"\d+", numbers)
    }
    assert len(cited) > 50
    assert [(page, number) for page, number in cited if number not in equation_numbers(page)] == []


def test_each_page_numbers_its_equations_in_order():
    for path in (CHECKOUT / "docs").rglob("*.md"):
        numbers = [int(number) for number in equation_numbers(path)]
        assert numbers == list(range(1, len(numbers) + 1)), path


def test_each_kernel_cites_an_equation():
    kernels = {
        f"{path.relative_to(CHECKOUT)}: {node.name}": ast.get_docstring(node) or ""
        for path in SOURCE_FILES
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.FunctionDef) and "kernel" in map(ast.unparse, node.decorator_list)
    }
    assert len(kernels) > 20
    assert [name for name, docstring in kernels.items() if not CITATION.search(docstring)] == []


def equation_numbers(page):
    return EQUATION_NUMBER.findall((CHECKOUT / page).read_text("utf-8"))
