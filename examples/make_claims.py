"""Write claims.csv: ten years of invented fire losses, in millions, above a reporting threshold of one.

python examples/make_claims.py [OUTPUT.csv]
"""

import sys
from pathlib import Path

import numpy as np

FIRST_DAY, DAYS, CLAIMS = np.datetime64("2015-01-01"), 3653, 1500
TAIL_INDEX = 1.6

# Uniform draws alone, because NumPy keeps that stream the same from one version to the next.
when, size = np.random.default_rng(1957).random((2, CLAIMS))
dates = FIRST_DAY + np.sort(DAYS * when).astype(int)
losses = (1 - size) ** (-1 / TAIL_INDEX)

output = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("claims.csv")
rows = (f"{date},{loss:.4f}\n" for date, loss in zip(dates, losses, strict=True))
output.write_text("Date,Loss\n" + "".join(rows), encoding="utf-8", newline="\n")
print(f"Wrote {CLAIMS:,} claims with a mean of {losses.mean():.2f} to {output}")
