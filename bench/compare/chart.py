"""A comparison's figures as an SVG bar chart: a small panel for each, with a linear scale of its own."""

import math
from collections.abc import Callable
from html import escape

# Each figure's value for each server that has one.
Table = dict[str, dict[str, float]]

# They stay apart for readers who are colour-blind.
COLOURS = ["#0072b2", "#e69f00", "#999999"]
COLUMNS = 4
MARGIN, HEAD_HEIGHT, PANEL_WIDTH, BAR_WIDTH_MAX, LINE_HEIGHT = 16, 72, 230, 150, 17


def text(x: float, y: float, words: str, weight: str = "normal") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" font-weight="{weight}">{escape(words)}</text>'


def bar(x: float, baseline: float, width: float, colour: str) -> str:
    return f'<rect x="{x:.0f}" y="{baseline - 11:.0f}" width="{width:.1f}" height="13" fill="{colour}"/>'


def svg(title: str, table: Table, versions: dict[str, str], spell: Callable[[float], str]) -> str:
    panel_height = (len(versions) + 2) * LINE_HEIGHT
    parts = [text(MARGIN, 24, title, "bold")]
    for position, (name, version) in enumerate(versions.items()):
        x = MARGIN + position * PANEL_WIDTH
        parts += [bar(x, 46, 13, COLOURS[position]), text(x + 18, 46, f"{name} {version}")]
    for panel, (figure, values) in enumerate(table.items()):
        x, top = MARGIN + panel % COLUMNS * PANEL_WIDTH, HEAD_HEIGHT + panel // COLUMNS * panel_height + 8
        parts.append(text(x, top, figure, "bold"))
        for position, name in enumerate(versions):
            y = top + (position + 1) * LINE_HEIGHT
            if name in values:
                width = max(1, BAR_WIDTH_MAX * values[name] / (max(values.values()) or 1))
                parts += [bar(x, y, width, COLOURS[position]), text(x + width + 4, y, spell(values[name]))]
            else:
                parts.append(text(x, y, f"{name}: no such query"))
    width, height = 2 * MARGIN + COLUMNS * PANEL_WIDTH, HEAD_HEIGHT + math.ceil(len(table) / COLUMNS) * panel_height
    frame = f'width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12"'
    head = [f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', '<rect width="100%" height="100%" fill="white"/>']
    return "\n".join([*head, *parts, "</svg>\n"])
