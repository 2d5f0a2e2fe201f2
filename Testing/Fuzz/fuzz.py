"""Fuzz one parser with atheris: python Testing/Fuzz/fuzz.py label-table -max_total_time=60"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1]))

with atheris.instrument_imports(include=["atlasfusion"]):
    from Fuzz.parsers import PARSERS, parse, seeds

if len(sys.argv) < 2 or sys.argv[1] not in PARSERS:
    sys.exit(f"{__doc__}\nParsers: {', '.join(PARSERS)}")

with tempfile.TemporaryDirectory() as temporary:
    name, folder, corpus = sys.argv[1], Path(temporary), Path(temporary, "corpus")
    corpus.mkdir()
    for number, seed in enumerate(seeds(name, folder)):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], str(corpus), "-timeout=5", *sys.argv[2:]], partial(parse, name, folder))
    atheris.Fuzz()
