"""A cohort's page of thumbnails, with the most doubtful first. It has no script, and loads only its own pictures."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from urllib.parse import quote

from atlasfusion.io.atomic import write_text
from atlasfusion.structures import Structure
from atlasfusion.workflows.summary import THUMBNAIL_PIXELS, Outcome, most_doubtful_first, thumbnail_of

_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 24px; color: #1c2128; background: #f4f5f7; }
h1 { font-size: 22px; margin: 0; }
h2 { font-size: 16px; margin: 8px 12px 0; }
header p { margin: 6px 0; }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)); gap: 16px;
       margin-top: 16px; }
article { background: white; border: 2px solid #d5d9df; border-radius: 6px; overflow: hidden; padding-bottom: 8px;
          overflow-wrap: anywhere; }
article p { margin: 2px 12px; }
img { display: block; width: 100%; object-fit: contain; background: black; }
.failed { border-color: #b42318; grid-column: 1 / -1; }
.doubtful { border-color: #b25e00; }
.failed strong { color: #b42318; }
.warning { color: #8a4800; }
.key { margin-right: 14px; display: inline-block; }
.key i { display: inline-block; width: 11px; height: 11px; margin-right: 5px; border-radius: 2px; }
"""


def write_page(path: Path, outcomes: Sequence[Outcome], structures: Mapping[int, Structure], table: Path) -> None:
    finished = [set(one.warnings) for one in outcomes if one.status != "failed"]
    shared = set.intersection(*finished) if len(finished) > 1 else set()
    cards = "\n".join(_card(one, shared) for one in most_doubtful_first(outcomes))
    write_text(
        path,
        f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Segmented cohort</title>
<style>{_STYLE}</style>
</head>
<body>
<header>
<h1>Segmented cohort</h1>
<p>{tally(outcomes)} Volumes and all figures: <a href="{_link(table.name)}">{escape(table.name)}</a>.</p>
<p>{_explanation(outcomes)}</p>
{"".join(f'<p class="warning">Every target: {escape(warning)}</p>' for warning in sorted(shared))}
<p>{"".join(_key(structure) for structure in structures.values())}</p>
</header>
<main>
{cards}
</main>
</body>
</html>
""",
    )


def tally(outcomes: Sequence[Outcome]) -> str:
    counts = Counter(one.status for one in outcomes)
    doubtful = sum(one.doubtful for one in outcomes)
    return (
        f"{len(outcomes)} {'target' if len(outcomes) == 1 else 'targets'}: {counts['done']} segmented, "
        f"{counts['skipped']} already done, {counts['failed']} failed. {doubtful or 'None'} marked as doubtful."
    )


def _explanation(outcomes: Sequence[Outcome]) -> str:
    if any(one.weakest for one in outcomes):
        text = "The most doubtful come first, by estimated Dice."
    else:
        text = (
            "The most doubtful come first, by how well the atlases matched (similarity, up to 1). "
            "A trained library gives an estimated Dice instead."
        )
    return text + (" The reference is outlined in white." if any(one.mean_of("dice") for one in outcomes) else "")


def _key(structure: Structure) -> str:
    color = "".join(f"{round(255 * channel):02x}" for channel in structure.color)
    return f'<span class="key"><i style="background: #{color}"></i>{escape(structure.name)}</span>'


def _card(outcome: Outcome, shared_warnings: set[str]) -> str:
    name = escape(outcome.name)
    if outcome.status == "failed":
        reason = f"<p><strong>Failed.</strong> {escape(outcome.message)}</p>"
        return f'<article class="failed"><h2>{name}</h2>{reason}</article>'
    lines = [f"<p>{escape(_figures(outcome))}</p>"]
    lines += [f'<p class="warning">{escape(one)}</p>' for one in outcome.warnings if one not in shared_warnings]
    source = _link(thumbnail_of(outcome.output).relative_to(outcome.output.parent).as_posix())
    picture = f'<img src="{source}" height="{THUMBNAIL_PIXELS}" loading="lazy" alt="The labels over {name}">'
    kind, mark = ("doubtful", ' <span class="warning">(doubtful)</span>') if outcome.doubtful else ("sound", "")
    return f'<article class="{kind}">{picture}<h2>{name}{mark}</h2>{"".join(lines)}</article>'


def _figures(outcome: Outcome) -> str:
    parts = []
    if weakest := outcome.weakest:
        mean = outcome.mean_of("estimated_dice")
        parts.append(f"Estimated Dice {mean:.2f}, lowest {weakest.estimated_dice:.2f} ({weakest.name})")
    parts.append(f"Similarity {outcome.similarity:.2f}")
    if (dice := outcome.mean_of("dice")) is not None:
        parts.append(f"Dice {dice:.3f}")
    return " · ".join(parts)


def _link(relative: str) -> str:
    return quote(os.fsencode(relative))
