"""The rated databases, as their owners publish them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchiqa.evaluation.database import Choices, Database, Entry
from torchiqa.evaluation.download import Download
from torchiqa.evaluation.readers import classic, recent
from torchiqa.evaluation.readers.files import MissingFile as MissingFile


class Layout(NamedTuple):
    """``marks`` are patterns of file names, any of which identifies the database.

    ``ratings`` is 0 if any number will do. ``votes`` is how many lie behind each deviation.
    ``part`` names the part that some entries are, if it is one that is published alone.
    """

    title: str
    read: Callable[[Download], list[Entry]]
    higher_is_better: bool
    ratings: int
    source: str
    marks: tuple[str, ...]
    votes: float = math.nan
    kind: type[Database] = Database
    part: Callable[[list[Entry]], str | None] = lambda entries: None


def _part_of_live_md(entries: list[Entry]) -> str | None:
    if len(entries) != 225:
        return None
    return "Part 1" if entries[0].name.startswith("blurjpeg") else "Part 2"


def _part_of_pipal(entries: list[Entry]) -> str | None:
    """The sets of the NTIRE challenges: 40 or 66 images for each of 25 references."""
    return {1000: "validation", 1650: "validation or test"}.get(len(entries))


_MMSP, _UTEXAS = "database.mmsp-kn.de", "live.ece.utexas.edu/research"
# The deviations of LIVE and TID are far too small for single votes, and pass for the mean's error.
LAYOUTS = {
    "live": Layout(
        "LIVE", classic.live, False, 779, f"{_UTEXAS}/quality/subjective.htm",
        ("refnames_all.mat", "dmos_realigned*.mat"), 1,
    ),
    "tid2013": Layout(
        "TID2013", classic.tid, True, 3000, "ponomarenko.info/tid2013.htm",
        ("mos_with_names.txt",), 1,
    ),
    "tid2008": Layout("TID2008", classic.tid, True, 1700, "ponomarenko.info/tid2008.htm", (), 1),
    "csiq": Layout(
        "CSIQ", classic.csiq, False, 866, "s2.smu.edu/~eclarson/csiq.html",
        ("csiq*.xls*", "*.awgn.1.png"),
    ),
    "kadid10k": Layout(
        "KADID-10k", classic.kadid, True, 10125, f"{_MMSP}/kadid-10k-database.html",
        ("dmos.csv", "i81_25_05.png"), 30,
    ),
    "ivc": Layout(
        "IVC", classic.ivc, True, 185, "www2.irccyn.ec-nantes.fr/ivcdb", ("*_flou_f1.*",), 15
    ),
    "toyama": Layout(
        "Toyama", classic.toyama, True, 168, "mict.eng.u-toyama.ac.jp/mictdb.html", ("kp01*",), 16
    ),
    "ccid2014": Layout(
        "CCID2014", classic.ccid, True, 655,
        "Shanghai Jiao Tong University (Gu, Zhai, Lin and Liu)", ("org001.*",),
    ),
    "a57": Layout("A57", classic.a57, False, 54, "vision.eng.shizuoka.ac.jp", ("horse.flt.*",)),
    "live_md": Layout(
        "LIVE-MD", recent.live_md, False, 450,
        f"{_UTEXAS}/quality/live_multidistortedimage.html", ("imagelists.mat",),
        part=_part_of_live_md,
    ),
    "live_challenge": Layout(
        "LIVE Challenge", recent.live_challenge, True, 1162, f"{_UTEXAS}/ChallengeDB",
        ("allmos_release.mat",),
    ),
    "koniq10k": Layout(
        "KonIQ-10k", recent.koniq, True, 10073, f"{_MMSP}/koniq-10k-database.html",
        ("koniq10k_*.csv",),
    ),
    "pipal": Layout(
        "PIPAL", recent.pipal, True, recent.PIPAL_TRAINING, "github.com/HaomingCai/PIPAL-dataset",
        ("a0[0-9][0-9][0-9].txt", "a0[0-9][0-9][0-9]_[0-9][0-9]_*.bmp"), part=_part_of_pipal,
    ),
    "bapps": Layout(
        "BAPPS", recent.bapps, True, 0, "github.com/richzhang/PerceptualSimilarity",
        ("000000.npy",), kind=Choices,
    ),
    "bapps_jnd": Layout(
        "BAPPS JND", recent.bapps_jnd, True, 0, "github.com/richzhang/PerceptualSimilarity", (),
    ),
}  # fmt: skip
