"""What a desk's words for a trade say: "A", "DOWN_AND_OUT", "Short American put"."""

from __future__ import annotations

import functools
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from jdgpu.books.lexicon import known_words
from jdgpu.contracts import styles
from jdgpu.tables import cells

Facts = dict[str, str]
"""Some of: product, exercise, kind, knock, direction, side, average and strike."""

EXERCISES = ("european", "american", "bermudan")
PLAIN, EXOTIC, BARRIER = "vanilla", "exotic", "barrier"
"""The first two are products that give way to any other."""
WITH_LEVELS = (BARRIER, "onetouch", "notouch")
BARRIER_WORDS = ("up", "upper", "high", "down", "dn", "lower", "low", "and", "in", "out")

_OPPOSITES = (("call", "put"), ("in", "out"), ("up", "down"), ("buy", "sell"), ("european", "american"))
OPPOSITE = dict(_OPPOSITES) | {second: first for first, second in _OPPOSITES}

_SPELLINGS = {
    "exercise=european": "european europ eurostyle europaisch europeenne europeen europea europeo",
    "exercise=american": "american amer amr earlyexercise amerikanisch americaine americain "
    "americana americano",
    "exercise=bermudan": "bermudan bermuda berm",
    "kind=call": "call calls",
    "kind=put": "put puts",
    "side=buy": "buy bought bot long purchase purchased",
    "side=sell": "sell sold sld short write written",
    "product=vanilla": "vanilla van plainvanilla",
    "product=exotic": "exotic exotics",
    "product=barrier": "barrier barr knock",
    "product=barrier knock=out": "knockout ko dko rko",
    "product=barrier knock=in": "knockin ki dki rki",
    "product=barrier knock=out direction=up": "upandout upout uo uao",
    "product=barrier knock=in direction=up": "upandin upin ui uai",
    "product=barrier knock=out direction=down": "downandout downout do dao",
    "product=barrier knock=in direction=down": "downandin downin di dai",
    "product=barrier knock=out direction=up kind=call": "uoc cuo",
    "product=barrier knock=in direction=up kind=call": "uic cui",
    "product=barrier knock=out direction=down kind=call": "doc cdo",
    "product=barrier knock=in direction=down kind=call": "dic cdi",
    "product=barrier knock=out direction=up kind=put": "uop puo",
    "product=barrier knock=in direction=up kind=put": "uip pui",
    "product=barrier knock=out direction=down kind=put": "dop pdo",
    "product=barrier knock=in direction=down kind=put": "dip pdi",
    "product=digital": "digital binary digi dig cashornothing",
    "product=asian": "asian averageprice averagerate avgprice avgrate apo",
    "product=asian average=arithmetic": "arithmetic arith",
    "product=asian average=geometric": "geometric geom",
    "product=asian strike=floating": "averagestrike avgstrike",
    "product=lookback": "lookback hindsight",
    "product=onetouch": "onetouch touch dot",
    "product=notouch": "notouch dnt",
    "product=forwardstart": "forwardstart fwdstart forwardstarting",
    "product=autocallable": "autocallable autocall phoenix athena",
    "strike=floating": "floating floatingstrike float",
    "knock=in": "in",
    "knock=out": "out",
    "direction=up": "up upper",
    "direction=down": "down dn lower",
    "": "option options opt optn style exercise and plain standard regular double single reverse equity eq "
    "stock index fx listed otc flow fixed fixedstrike note to open close is has flag",
}
_NOT_PRICED = (
    "cliquet ratchet chooser compound quanto basket rainbow worstof bestof assetornothing parisian "
    "accumulator decumulator tarf snowball swaption varianceswap"
)
_PHRASES = {
    word: dict(fact.split("=") for fact in facts.split())
    for facts, words in _SPELLINGS.items()
    for word in words.split()
} | {word: {"product": word} for word in _NOT_PRICED.split()}

CODES: dict[str, dict[str, Facts]] = {
    "kind": {"c": {"kind": "call"}, "p": {"kind": "put"}}
    | {
        code: {"kind": kind, "exercise": exercise}
        for kind in ("call", "put")
        for exercise in EXERCISES[:2]
        for code in (kind[0] + exercise[0], exercise[0] + kind[0])
    },
    "side": {code: {"side": "buy" if code in "bl" else "sell"} for code in "blsw"},
    "exercise": {word[:n]: {"exercise": word} for word in EXERCISES for n in (1, 2, 3, 4)},
    "knock": {"i": {"knock": "in"}, "o": {"knock": "out"}},
    "direction": {"u": {"direction": "up"}, "d": {"direction": "down"}},
    "product": {"ot": {"product": "onetouch"}, "nt": {"product": "notouch"}},
}
"""Short codes, which mean something only in a column of their own sort: B is a buy, or a Bermudan."""

_EVERYDAY = {"in", "out", "up", "down", "upper", "lower", "dn", "do", "doc", "dip", "dot", "touch", "knock"}
_EVERYDAY |= {"van", "long", "short", "exotic", "exotics", "float", "floating", "phoenix", "athena"}
_EVERYDAY |= {"bermuda", "dig", "rainbow", "compound"}
_NATIONALITIES = ("american", "european", "asian", "amer", "europ")

FREQUENCIES = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "semiannual": 2, "annual": 1}
"""Dates a year."""
_SCHEDULES = {word + ending: word for word in FREQUENCIES for ending in ("", "ly")}
_SCHEDULES |= {"american": "continuous", "cont": "continuous", "continuously": "continuous"}
_SCHEDULES |= dict.fromkeys(("european", "atexpiry", "expiry", "atmaturity", "maturity"), "1")


def schedule_word(text: str) -> str:
    """One of `FREQUENCIES`, or a schedule's usual spelling. An American barrier is watched continuously."""
    return _SCHEDULES.get("".join(cells.header_words(text)), text)


class Phrase(NamedTuple):
    """`is_whole` if every word was understood, and `is_code` if it could well mean something else."""

    facts: Facts
    is_whole: bool
    is_code: bool = False


def merged(all_facts: Iterable[Facts]) -> tuple[Facts, tuple[str, str] | None]:
    """All the facts together, and two that cannot both hold, if there are such."""
    together, clash = Facts(), None
    for facts in all_facts:
        for slot, value in facts.items():
            known = together.get(slot, PLAIN)
            if known == PLAIN or (known == EXOTIC and value != PLAIN):
                together[slot] = value
            elif value not in (known, PLAIN, EXOTIC):
                clash = known, value
    return together, clash


@functools.lru_cache(maxsize=8)
def _phrases(names: tuple[str, ...]) -> dict[str, Facts]:
    """A contract of the user's own is known by its name."""
    return _PHRASES | {name: {"product": name} for name in names if name not in EXERCISES}


def phrasebook() -> dict[str, Facts]:
    return _phrases(tuple(styles()))


def _words(text: str) -> list[str]:
    letters = unicodedata.normalize("NFKD", text)
    return cells.header_words("".join(each for each in letters if not unicodedata.combining(each)))


def read_phrase(text: str, known: dict[str, Facts], sort: str = "") -> Phrase:
    """Read a cell that should hold nothing but a trade's words, or a code of this `sort`."""
    words = _words(text)
    if (code := CODES.get(sort, {}).get("".join(words))) is not None:
        return Phrase(code, True, "".join(words) not in known)
    words = list(known_words(words, known))
    if len(words) > 1:  # beside another word, Euro and P are clear
        known = CODES["exercise"] | CODES["kind"] | known
    facts, clash = merged(known[word] for word in words if word in known)
    is_whole = bool(words) and not clash and all(word in known for word in words)
    return Phrase(facts, is_whole, all(word in _EVERYDAY for word in words) and "side" not in facts)


def read_prose(text: str, known: dict[str, Facts]) -> Phrase:
    """Pick the trade's words out of a description, such as "ACME Dec26 100 P KO 80"."""
    written = _words(text)
    words, found = list(known_words(written, known)), list[Facts]()
    if not any(word in known or word in ("c", "p") for word in words):
        return Phrase({}, True)
    spelled = {
        "".join(written[start:end]) for start in range(len(written)) for end in range(start, start + 5)
    }
    for at, word in enumerate(words):
        following = words[at + 1] if at + 1 < len(words) else "option"
        is_by_number = any(each.isdigit() for each in words[max(at - 1, 0) : at + 2])
        if word in ("c", "p") and at and is_by_number:
            found.append(CODES["kind"][word])
        elif word in _NATIONALITIES and not (following in known or following.isdigit()):
            continue  # American Airlines
        elif word in known and word in spelled and word not in _EVERYDAY and (at or len(word) > 3):
            found.append(known[word])  # a short first word is a ticker, such as KO
    facts, clash = merged(found)
    return Phrase(facts, not clash)
