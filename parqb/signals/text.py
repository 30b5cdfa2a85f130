"""Text files, in whichever encoding and line ends they were saved."""

import codecs
import re
import unicodedata

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The encoding that a file's first bytes show. Legacy code pages spell numbers as UTF-8 does."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) > len(head[:512]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def decode_lines(content: bytes) -> list[str]:
    """The lines of a text, without the invisible characters that copying and joining files leave."""
    text = content.decode(detect_encoding(content), errors="replace")
    if re.search("[０-９]", text):
        text = unicodedata.normalize("NFKC", text)
    return re.split(r"\r*\n|\r", re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text))
