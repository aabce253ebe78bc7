"""The Python examples of docs/clients.md, in order."""

import re
from pathlib import Path

PAGE = (Path(__file__).parents[3] / "docs" / "clients.md").read_text()


def fences(language):
    return re.findall(f"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_examples_run(node, capsys):
    for statement in fences("sql")[0].splitlines():
        node.sql(statement)
    # QuestDB's client is installed only by .ci/test-agents.
    for example in (example for example in fences("python") if "questdb" not in example):
        exec(example.replace(":6041", f":{node.http_port}"), {})
    printed = capsys.readouterr().out
    assert "[('hall', 230.5)]" in printed and "230.5  hall" in printed and "[[230.5]]" in printed
    assert node.sql("SELECT room, heat FROM power.air") == [["hall", 20.5]]
    node.sql("DROP DATABASE power")
