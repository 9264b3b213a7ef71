"""Fit the default judges of the P-test: ``python -m benchmarks.fit_judges``.

Quality is 100 less LIVE's realigned DMOS, and 100 for each reference against itself.
"""

import numpy as np

from benchmarks import rated
from torchiqa import data
from torchiqa.exploration import judges
from torchiqa.scoring.rows import Item


def main():
    databases = [rated.manifest("live/manifest.csv", False), rated.live_blur()]
    items = [item for database in databases for item in database.items()]
    references = [Item(path, path) for path in sorted({item.reference for item in items})]
    quality = np.concatenate(
        [*(100 - database.scores for database in databases), [100] * len(references)]
    )
    fitted = judges.fit_judges(
        items + references, quality, "LIVE's JPEG and blur ratings (Sheikh et al.)"
    )
    judges.save_judges(data.FOLDER / "judges.json", fitted)


if __name__ == "__main__":
    main()
