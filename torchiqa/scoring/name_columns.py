"""Which of a table's columns name the distorted images and their references."""

from itertools import product

from torchiqa.io.tables import Table, heading_key

_FILE: tuple[str, ...] = ("img", "image", "name", "file", "filename", "path")
_FILE += tuple(f"{a}_{b}" for a, b in product(("img", "image", "file"), ("name", "path", "file")))
_FILE += ("imagename", "imgname", "filepath", "image_filename")


def _headings(*words: str) -> tuple[str, ...]:
    return (*words, *(f"{word}_{ending}" for word, ending in product(words, _FILE)))


NAME_COLUMNS = (*_headings("distorted", "dist", "dis", "dst", "lq"), *_FILE, "image_id", "img_id")
REFERENCE_COLUMNS = _headings("reference", "ref", "original", "source", "src", "hq", "gt")
_ONLY_OVER_IMAGES = ("dis", "dst", "lq", "src", "hq", "gt", "path")
"""These often head something else, as gt does the ratings."""


def name_columns(
    table: Table, distorted: int | None = None, reference: int | None = None
) -> tuple[int | None, int | None]:
    """The two columns, where they are not given. The first is None if it is unclear.

    Headings decide. Without them, the images are the column of file names, and of two such columns
    the references are the one whose names repeat.
    """
    if reference is None:
        reference = _headed(table, REFERENCE_COLUMNS, distorted)
    if distorted is None:
        distorted = _headed(table, NAME_COLUMNS, reference)
    if distorted is not None and table.headed:
        return distorted, reference
    free = [at for at in range(len(table.header)) if at not in (distorted, reference)]
    worded = [at for at in free if table.sample(at) and not table.holds_numbers(at)]
    images = [at for at in worded if table.holds_images(at)]
    distinct = {at: len(set(table.texts(at))) for at in worded}
    if distorted is None:
        most = [at for at in worded if distinct[at] == max(distinct.values())]
        likely = [at for at in most if at in images] or most
        if len(likely) != 1:
            return None, reference
        (distorted,) = likely
        if distorted not in images and len(worded) > 2:
            return None, reference
    others = [at for at in images if at != distorted]
    if reference is None and len(others) == 1 and distinct[others[0]] < len(table.rows):
        reference = others[0]
    return distorted, reference


def _headed(table: Table, headings: tuple[str, ...], taken: int | None) -> int | None:
    """The first of ``headings`` is our own, and leaves no doubt. The others may mean much else."""
    others = [at for at in table.find_all(_ONLY_OVER_IMAGES) if not table.holds_images(at)]
    found = [at for at in table.find_all(headings) if at not in (taken, *others)]
    if found and heading_key(table.header[found[0]]) == headings[0]:
        return table.find(headings[:1])
    found = [at for at in found if table.holds_images(at)] or found
    for at in found[1:]:
        # A name beside its path is the same image twice, and the path says more.
        pairs = list(zip(table.texts(found[0]), table.texts(at), strict=True))
        if all(long.endswith(short) for short, long in pairs):
            found[0] = at
        elif not all(long.endswith(short) for long, short in pairs):
            raise ValueError(
                f"{table.path}: both {table.title(found[0])} and {table.title(at)} could name the "
                f"{headings[0]} images. Head the right one {headings[0]}."
            )
    return found[0] if found else None
