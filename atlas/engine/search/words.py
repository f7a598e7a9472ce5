"""Texts as words. Searches and literals go through the same steps: split, lower, stem and fold."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import polars as pl
import Stemmer

from atlas.rdf.writing.text import UNESCAPED

# These scripts put no spaces between words. Each character is a word, and so a longer word is a phrase.
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\u30FC\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]"
_WORD = rf"[[\p{{L}}\p{{N}}]--{_UNSPACED}][[\p{{L}}\p{{N}}\p{{M}}]--{_UNSPACED}]*|{_UNSPACED}"
_UNSEEN = r"[\u00AD\uFE00-\uFE0F]"  # the soft hyphen, and the selectors of a character's look
_ASCII_WORD = re.compile("[a-z0-9]+")
# The accents of Latin, Greek and Cyrillic, and the vowel signs of Hebrew and Arabic. Short i is a letter.
_ACCENT = re.compile("(?!(?<=и)\u0306)[\u0300-\u036f\u0591-\u05c7\u064b-\u065f]")
_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "œ": "oe", "\u0131": "i"})
_STEMMER_NAMES = {"nb": "no", "nn": "no"}


def split_words(text: str) -> list[str]:
    if text.isascii():
        return _ASCII_WORD.findall(text.lower())
    words: list[str] = pl.Series([text]).to_frame("text").select(_words(pl.col("text")))[0, 0].to_list()
    return words


def fold(word: str) -> str:
    """The word without its case and its accents."""
    if word.isascii():
        return word
    bare = _ACCENT.sub("", unicodedata.normalize("NFD", word.casefold()))
    return unicodedata.normalize("NFC", bare).translate(_LETTERS)


def stems(words: list[str], language: str) -> list[str]:
    """Each word's stem as an index has it: behind a space and the language, so that no word can equal it."""
    found = Stemmer.Stemmer(_STEMMER_NAMES.get(language, language), 0).stemWords(words)
    return [f" {language} {fold(stem)}" for stem in found]


def spellings(word: str, languages: Iterable[str]) -> list[str]:
    """All that a word of a search matches: itself, and its stem in each language."""
    return [fold(word), *(stems([word], language)[0] for language in languages)]


def language_of(literals: pl.Expr) -> pl.Expr:
    return literals.str.extract(r'"@([a-z0-9-]+)$')


def analyse(literals: pl.Series) -> pl.DataFrame:
    """The words of some strings, in order.

    `text` is the literal's place, `word` is folded, and `stem` is null unless its `language` has a stemmer.
    """
    literal, word = pl.col("literal"), pl.col("word")
    frame = literals.to_frame("literal").with_row_index("text")
    text = literal.str.replace_many(UNESCAPED) if literals.str.contains("\\", literal=True).any() else literal
    language = pl.lit(None, pl.String)
    if not literals.str.ends_with('"').all():
        text, language = (
            text.str.replace(r'"@[a-z0-9-]+$', ""),
            language_of(literal).str.extract("^[a-z]+", 0),
        )
    is_ascii = literals.str.len_bytes().sum() == literals.str.len_chars().sum()
    split = text.str.to_lowercase().str.extract_all(_ASCII_WORD.pattern) if is_ascii else _words(text)
    frame = frame.select("text", language=language, word=split).explode("word").drop_nulls("word")

    stemmed = [pl.DataFrame(schema=dict.fromkeys(("language", "word", "stem"), pl.String))]
    for (name,), own in frame.select("language", "word").drop_nulls().unique().group_by("language"):
        if has_stemmer(str(name)):
            stemmed.append(own.with_columns(stem=pl.Series(stems(own["word"].to_list(), str(name)))))
    frame = frame.join(pl.concat(stemmed), ["language", "word"], "left", maintain_order="left")
    if is_ascii:
        return frame
    foreign = frame.filter(word.str.len_bytes() != word.str.len_chars())["word"].unique()
    return frame.with_columns(word.replace(foreign, pl.Series(map(fold, foreign), dtype=pl.String)))


@lru_cache(1024)
def has_stemmer(language: str) -> bool:
    try:
        Stemmer.Stemmer(_STEMMER_NAMES.get(language, language))
    except KeyError:
        return False
    return True


def _words(text: pl.Expr) -> pl.Expr:
    return text.str.replace_all(_UNSEEN, "").str.normalize("NFKC").str.to_lowercase().str.extract_all(_WORD)
